//! The statistics that calibration tokens give a model's linear layers.

use super::net::{Activations, Block, Head, embed};
use super::products::covariance;
use super::windows::Source;
use crate::encode::Covariance;
use crate::error::ensure;
use crate::model::checkpoint::architecture::{Architecture, LayerShape, PROJECTIONS, Stage};
use crate::model::checkpoint::rope::Rotations;
use crate::model::progress::Tracker;
use crate::model::{Calibration, Checkpoint, Event};
use crate::{Error, Result, memory};

/// The rotations of the longest window.
pub fn rotations(architecture: &Architecture, windows: &[Vec<u32>]) -> Rotations {
    architecture.rope.rotations(0..windows.iter().map(Vec::len).max().unwrap_or(0))
}

/// The memory of one token's [`Activations`] at their widest.
pub fn stream_bytes(architecture: &Architecture) -> u64 {
    let Architecture { hidden, intermediate, heads, .. } = *architecture;
    4 * (hidden + intermediate.max(hidden).max(heads.query_width())) as u64
}

/// Calibrates a dense model block by block, and shows `visit` each linear layer whose module name passes `filter`.
///
/// `visit` gets the name, the weights as [N, K] in row-major order, and the covariance of the layer's input. Layers
/// come in the order in which they run, with `lm_head` last, and the work stops after the last that is wanted.
pub fn for_each_layer<E: From<Error>>(
    model: &Checkpoint,
    calibration: &Calibration,
    filter: impl Fn(&str) -> bool,
    mut visit: impl FnMut(&str, &[f32], &Covariance) -> Result<(), E>,
    mut notify: impl FnMut(Event),
) -> Result<(), E> {
    let architecture = &model.architecture;
    let (blocks, source) = prepare_visits(model, calibration, &filter, &mut notify)?;
    let block_work = source.extent().tokens() as f64 * architecture.block_weights() as f64;
    let mut tracker = Tracker::new(source.work(architecture) + blocks as f64 * block_work, &mut notify);
    let windows = source.windows(model, None, &mut tracker)?;
    let (mut states, rotations) = (embed(model, &windows)?, rotations(architecture, &windows));

    let mut show = |mut layers: Vec<LayerShape>, states: &[Activations]| {
        layers.retain(|layer| filter(&layer.name));
        let Some(first) = layers.first() else { return Ok(()) };
        let covariance = covariance(first, states.iter().map(|state| &state.input))?;
        layers.iter().try_for_each(|layer| visit(&layer.name, &model.reader()?.weights(layer)?, &covariance))
    };
    for index in 0..blocks {
        let block = Block::load(model, index)?;
        states.iter_mut().for_each(|state| block.enter(state));
        for stage in Stage::ALL {
            show(stage.projections().map(|projection| architecture.projection(index, projection)).collect(), &states)?;
            block.advance_all(stage, &mut states, &rotations)?;
        }
        tracker.advance(block_work, format_args!("calibrating block {} of {blocks}", index + 1))?;
    }
    if filter(&architecture.head().name) {
        let head = Head::load(model)?;
        states.iter_mut().for_each(|state| head.enter(state));
        show(vec![architecture.head()], &states)?;
    }
    Ok(())
}

/// How many blocks must run, and on what.
fn prepare_visits(
    model: &Checkpoint,
    calibration: &Calibration,
    filter: &dyn Fn(&str) -> bool,
    notify: &mut dyn FnMut(Event),
) -> Result<(usize, Source)> {
    model.ensure_dense()?;
    let architecture = &model.architecture;
    let names: Vec<String> = architecture.linear_layers().map(|layer| layer.name).collect();
    let count = names.iter().rposition(|name| filter(name)).map_or(0, |last| last + 1);
    ensure!(count > 0, InvalidInput, "no linear layer is selected; they have names such as `{}`", names[0]);
    let source = Source::new(calibration, model, notify)?;
    memory::ensure_room(source.extent().tokens() as u64 * stream_bytes(architecture), "calibration")?;
    Ok((count.div_ceil(PROJECTIONS.len()).min(architecture.blocks()), source))
}
