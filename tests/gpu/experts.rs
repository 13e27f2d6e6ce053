//! Mixtures of experts.

use std::sync::Arc;

use cudarc::driver::sys::{CUgraphInstantiate_flags, CUstreamCaptureMode};
use cudarc::driver::{CudaSlice, CudaStream, DevicePtr, DeviceRepr};
use watersic::cuda::{self, CudaExperts, DevicePointer, RawCall, Workspace};
use watersic::half::{bf16, f16};
use watersic::{Activation, Batch, Codebook, FloatType};

use crate::common::experts::{ACTIVATIONS, Mixture, Routes};
use crate::common::*;
use crate::rig::stream_on;
use crate::simulator;

const TOLERANCE: f64 = 2e-3;

struct Rig {
    experts: CudaExperts,
    stream: Arc<CudaStream>,
    image: CudaSlice<u8>,
}

impl Rig {
    /// The weights get an allocation of just their size, so that the simulator catches any overrun.
    fn new(ordinal: usize, mixture: &Mixture) -> Self {
        let (stream, (words, image)) =
            (stream_on(ordinal), CudaExperts::repack(&mixture.borrowed(), mixture.activation).unwrap());
        let image = stream.clone_htod(&image).unwrap();
        stream.synchronize().unwrap();
        // SAFETY: the stream has made its context current, and the rig keeps that and the image alive.
        let experts = unsafe { CudaExperts::borrowing(&words, image.device_ptr(&stream).0, image.len()) }.unwrap();
        Self { experts, stream, image }
    }

    fn upload<T: DeviceRepr + Copy + Default>(&self, values: &[T]) -> (u64, CudaSlice<T>) {
        let buffer = self
            .stream
            .clone_htod(if values.is_empty() { vec![T::default()] } else { values.to_vec() }.as_slice())
            .unwrap();
        let address = buffer.device_ptr(&self.stream).0;
        (address, buffer)
    }

    /// The workspace is unwritten, so that the simulator catches any use of what the call has not put there.
    fn run(&self, batch: Batch, [x, y]: [DevicePointer; 2], routes: &cuda::Routes, bytes: usize) {
        // SAFETY: any bits are a `u8`.
        let workspace = unsafe { self.stream.alloc::<u8>(bytes) }.unwrap();
        let call = RawCall::new(batch, x, y, workspace.device_ptr(&self.stream).0, bytes);
        // SAFETY: the callers' buffers have the sizes of the call, and outlive the wait below.
        unsafe { self.experts.forward_raw(self.stream.cu_stream().cast(), &call, routes) }.unwrap();
        self.stream.synchronize().unwrap();
    }

    fn forward(&self, x: &[f32], (ids, weights): &Routes) -> Vec<f32> {
        let tokens = x.len() / self.experts.features();
        let (chosen, ids) = (ids.len() / tokens, self.upload(ids));
        let [x, weights, y] = [x, weights, &vec![f32::NAN; x.len()]].map(|values| self.upload(values));
        let [x_at, weights_at, y_at] = [&x, &weights, &y].map(|buffer| DevicePointer::new(buffer.0, FloatType::F32));
        let bytes = self.experts.workspace_bytes(tokens, chosen).unwrap();
        self.run(Batch::new(tokens), [x_at, y_at], &cuda::Routes::new(chosen, ids.0, weights_at), bytes);
        self.stream.clone_dtoh(&y.1).unwrap()
    }

    #[track_caller]
    fn check(&self, mixture: &Mixture, tokens: usize, chosen: usize) {
        let (x, routes) = (mixture.tokens(1, tokens), mixture.routes(2, tokens * chosen));
        let case = format!("{:?}, {tokens} x {chosen}", mixture.activation);
        assert_tokens_close(
            &self.forward(&x, &routes),
            &mixture.exact(&x, &routes),
            mixture.features,
            TOLERANCE,
            &case,
        );
    }
}

pub fn any_tokens_and_routes() {
    for codebook in CODEBOOKS {
        let mixture = Mixture::new(codebook, 5, [200, 70], true);
        let rig = Rig::new(0, &mixture);
        for (tokens, chosen) in [(1, 0), (1, 1), (2, 11), (16, 3), (50, 3), (90, 3)] {
            rig.check(&mixture, tokens, chosen);
        }
    }
    let mixture = Mixture::new(Codebook::Int, 20, [20, 12], true);
    Rig::new(0, &mixture).check(&mixture, 400, 3);
}

/// Long rows take several chunks. A large GPU splits them, and small ones take sets of either size.
pub fn every_cut_of_long_rows() {
    for (ordinal, shape, tokens) in
        [(1, [1500, 70], 2), (1, [70, 1500], 2), (2, [700, 330], 2), (3, [700, 330], 14), (5, [700, 330], 14)]
    {
        let mixture = Mixture::new(Codebook::Trellis, 2, shape, true);
        Rig::new(simulator::device(ordinal), &mixture).check(&mixture, tokens, 2);
    }
}

pub fn every_activation_with_a_gate_and_without() {
    for (activation, is_gated) in ACTIVATIONS.into_iter().flat_map(|one| [(one, true), (one, false)]) {
        let mixture = Mixture { activation, ..Mixture::new(Codebook::Trellis, 4, [70, 90], is_gated) };
        Rig::new(0, &mixture).check(&mixture, 3, 2);
    }
}

/// As with tensor parallelism, where a shard may start inside a tile.
pub fn slices_of_the_intermediate_channels() {
    let mut mixture = Mixture::new(Codebook::Int, 3, [90, 200], true);
    for (start, expert) in (40..).step_by(13).zip(&mut mixture.experts) {
        let [gate, up, down] = &mut expert.layers[..] else { unreachable!() };
        [*gate, *up] = [&gate, &up].map(|layer| layer.slice_outputs(start..start + 100).unwrap());
        (*down, expert.biases[0]) = (down.slice_inputs(start..start + 100).unwrap(), Some(gaussian(1, 200)));
    }
    Rig::new(0, &mixture).check(&mixture, 5, 3);
}

pub fn wide_ids_and_strided_rows_of_other_types() {
    let mixture = Mixture::new(Codebook::Int, 4, [60, 40], true);
    let rig = Rig::new(0, &mixture);
    let x: Vec<_> = mixture.tokens(1, 3).into_iter().map(bf16::from_f32).collect();
    let mut spaced: Vec<bf16> = x.chunks(60).flat_map(|row| [row, &[bf16::NAN; 3]].concat()).collect();
    spaced[2 * 63] = bf16::NAN;
    let weights = [0.5, 0.25, 1.0, 2.0, 0.5, 0.5];
    let ids = rig.upload(&[3_i64, 1 << 32, -1, 1, 3, 0]);
    let (x_at, y_at) = (rig.upload(&spaced), rig.upload(&[f16::MAX; 3 * 61]));
    let weights_at = rig.upload(&weights.map(bf16::from_f32));

    let routes = cuda::Routes::new(2, ids.0, DevicePointer::new(weights_at.0, FloatType::BF16)).wide_ids();
    let rows = [DevicePointer::new(x_at.0, FloatType::BF16), DevicePointer::new(y_at.0, FloatType::F16)];
    rig.run(Batch::new(3).x_stride(63).y_stride(61), rows, &routes, rig.experts.workspace_bytes(3, 2).unwrap());
    let y = rig.stream.clone_dtoh(&y_at.1).unwrap();
    let x: Vec<f32> = x.iter().map(|value| value.to_f32()).collect();
    let expected = mixture.exact(&x, &(vec![3, -1, -1, 1, 3, 0], weights.into()));
    for token in 0..2 {
        assert_tokens_close(&y[61 * token..][..60], &expected[60 * token..][..60], 60, TOLERANCE, "strided");
    }
    assert!(y[2 * 61].is_nan() && y.chunks(61).all(|row| row[60] == f16::MAX));
}

pub fn a_graph_replays_with_other_routes_and_the_same_bits() {
    let (mixture, stream) = (Mixture::new(Codebook::Trellis, 6, [100, 40], true), stream_on(0));
    let experts = CudaExperts::new(&mixture.borrowed(), Activation::Silu, stream.context()).unwrap();
    for tokens in [4, 130] {
        let values = mixture.tokens(1, tokens);
        let (x, mut y) = (stream.clone_htod(&values).unwrap(), stream.clone_htod(&values).unwrap());
        let (mut ids, mut weights) = (stream.alloc_zeros(2 * tokens).unwrap(), stream.alloc_zeros(2 * tokens).unwrap());
        let mut workspace = Workspace::new(&stream, experts.workspace_bytes(tokens, 2).unwrap()).unwrap();
        stream.begin_capture(CUstreamCaptureMode::CU_STREAM_CAPTURE_MODE_THREAD_LOCAL).unwrap();
        experts.forward(&stream, Batch::new(tokens), &x, (&ids, &weights), &mut y, &mut workspace).unwrap();
        let graph = stream.end_capture(CUgraphInstantiate_flags::CUDA_GRAPH_INSTANTIATE_FLAG_AUTO_FREE_ON_LAUNCH);
        let graph = graph.unwrap().unwrap();

        let [first, _, again] = [1, 2, 1].map(|seed| {
            let routes = mixture.routes(seed, 2 * tokens);
            stream.memcpy_htod(&routes.0, &mut ids).unwrap();
            stream.memcpy_htod(&routes.1, &mut weights).unwrap();
            graph.launch().unwrap();
            let found = stream.clone_dtoh(&y).unwrap();
            stream.synchronize().unwrap();
            assert_tokens_close(&found, &mixture.exact(&values, &routes), 100, TOLERANCE, "a replay");
            found
        });
        assert_eq!(first, again);
    }
}

pub fn four_launches_read_each_chosen_expert_once() {
    let mut mixture = Mixture::new(Codebook::Int, 8, [512, 256], true);
    for expert in &mut mixture.experts {
        expert
            .layers
            .iter_mut()
            .for_each(|own| *own = random_layer(1, Codebook::Int, own.out_features(), own.in_features(), &[4]));
    }
    let rig = Rig::new(1, &mixture);
    let (x, base) = (mixture.tokens(1, 16), rig.image.device_ptr(&rig.stream).0);
    let report = simulator::observe(|| drop(rig.forward(&x, &([6, 2].repeat(16), vec![0.5; 32]))));
    let launches = report["launches"].as_array().unwrap();
    assert_eq!(launches.len(), 4);
    let of_image =
        launches.iter().flat_map(|launch| launch["allocations"].as_array().unwrap()).filter(|one| one["base"] == base);
    let requested: u64 = of_image.map(|one| one["bytes_requested"].as_u64().unwrap()).sum();
    // Each block also reads its layer's tables.
    let experts_read = requested as f64 / (rig.image.len() / 8) as f64;
    assert!((2.0..2.5).contains(&experts_read), "{experts_read}");
}

pub fn wrong_sets_and_calls_are_named() {
    let mut mixture = Mixture::new(Codebook::Int, 2, [20, 12], true);
    let rig = Rig::new(0, &mixture);
    let ((_, x), (_, mut y), (_, ids)) = (rig.upload(&[0.0_f32; 20]), rig.upload(&[0.0_f32; 20]), rig.upload(&[0; 20]));
    let mut small = Workspace::new(&rig.stream, 100).unwrap();
    let refusal = rig.experts.forward(&rig.stream, Batch::new(1), &x, (&ids, &x), &mut y, &mut small);
    assert_mentions(refusal.unwrap_err(), &["workspace", "100"]);
    assert_mentions(rig.experts.workspace_bytes(usize::MAX, 8).unwrap_err(), &["too many"]);
    // SAFETY: the words are refused.
    assert_mentions(unsafe { CudaExperts::borrowing(&[1, 2, 3], 0x1000, 10) }.unwrap_err(), &["no GPU layout"]);
    mixture.experts[1].layers[0] = random_layer(1, Codebook::Trellis, 12, 20, &[4]);
    assert_mentions(CudaExperts::repack(&mixture.borrowed(), Activation::Silu).unwrap_err(), &["one codebook"]);

    let line = "bench --experts 2/4 --shape 512x1024 --working-set 1 --device cuda";
    assert_mentions(succeeds(&mut watersic(&std::env::temp_dir(), line)).0, &["2 of 4 experts", "ws_experts_trellis"]);
}
