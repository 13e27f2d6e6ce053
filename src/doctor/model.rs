//! `--model`: one block of a folder's own layers, in the groups and sets that a server would make of them.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::worker::{Check, Verdict, announce_slow};
use crate::error::ensure;
use crate::format::PackedFile;
use crate::{PackedLayer, Result};

/// An expert's layers, in the order of `Own::Experts`.
const MEMBERS: [&str; 3] = ["gate_proj", "up_proj", "down_proj"];
/// The layers that servers multiply in one call.
const FUSED: [&[&str]; 2] = [&["q_proj", "k_proj", "v_proj"], &["gate_proj", "up_proj"]];

#[derive(Clone, Serialize, Deserialize)]
pub struct Selection {
    files: Vec<PathBuf>,
    block: usize,
}

pub enum Own {
    /// Layers that share an input.
    Group(Vec<PackedLayer>),
    /// Each expert's gate, up and down in turn.
    Experts(Vec<PackedLayer>),
}

/// The names of the layers that make one [`Own`].
struct Unit {
    title: String,
    names: Vec<String>,
    is_experts: bool,
}

impl Selection {
    /// Fails at once where there would be nothing to check.
    pub fn new(path: &Path, block: usize) -> Result<Self> {
        let files =
            if path.is_file() { vec![path.into()] } else { crate::model::PackedFolder::open(path, drop)?.files };
        let selection = Self { files, block };
        let has_layers = !selection.units(&selection.open()?).is_empty();
        ensure!(has_layers, InvalidInput, "{} has no packed layers in block {block}", path.display());
        Ok(selection)
    }

    fn open(&self) -> Result<Vec<PackedFile>> {
        self.files.iter().map(PackedFile::open).collect()
    }

    /// The block's layers, or all layers where none is in a numbered block.
    fn units(&self, files: &[PackedFile]) -> Vec<Unit> {
        let block_of = |name: &str| name.split('.').find_map(|word| word.parse::<usize>().ok());
        let mut left: BTreeSet<&str> = files.iter().flat_map(PackedFile::layer_names).collect();
        if left.iter().any(|name| block_of(name).is_some()) {
            left.retain(|name| block_of(name) == Some(self.block));
        }
        let mut units = BTreeMap::<String, Unit>::new();
        while let Some(name) = left.first().copied() {
            let (parent, own) = name.rsplit_once('.').unwrap_or_default();
            let siblings = |members: &[&str]| {
                let names = Vec::from_iter(members.iter().map(|member| format!("{parent}.{member}")));
                (members.contains(&own) && names.iter().all(|name| left.contains(&name[..]))).then_some(names)
            };
            let set = parent.rsplit_once('.').map(|(set, _)| set).filter(|set| set.ends_with("experts"));
            let (title, names, is_experts) = match set.zip(siblings(&MEMBERS)) {
                Some((set, names)) => (set.into(), names, true),
                None => match FUSED.iter().find_map(|members| Some((members.join("+"), siblings(members)?))) {
                    Some((members, names)) => (format!("{parent}.{members}"), names, false),
                    None => (name.into(), vec![name.into()], false),
                },
            };
            names.iter().for_each(|name| _ = left.remove(&name[..]));
            units.entry(title.clone()).or_insert(Unit { title, names: Vec::new(), is_experts }).names.extend(names);
        }
        units.into_values().collect()
    }
}

pub fn checks<'a>(
    selection: &Selection,
    check: impl Fn(&Own) -> Result<Verdict> + Copy + 'a,
) -> Result<Vec<Check<'a>>> {
    let files = std::rc::Rc::new(selection.open()?);
    let of_unit = |Unit { title, names, is_experts }| {
        let files = files.clone();
        Check::new(title, move || {
            announce_slow("reading it");
            let holder = |name: &str| files.iter().find(|file| file.layer_names().any(|own| own == name));
            let layers = names.iter().filter_map(|name| Some(holder(name)?.layer(name))).collect::<Result<_>>()?;
            check(&if is_experts { Own::Experts(layers) } else { Own::Group(layers) })
        })
    };
    Ok(selection.units(&files).into_iter().map(of_unit).collect())
}
