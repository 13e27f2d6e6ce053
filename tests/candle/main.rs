//! The candle modules: on the CPU, and with `candle-cuda` on candle's CUDA backend, with whichever driver is found.
//!
//! A test that cannot run here is reported as ignored.

#[path = "../common/mod.rs"]
mod common;
#[allow(dead_code)]
#[path = "../../examples/candle_llama.rs"]
mod example;
mod folder;
#[cfg(feature = "candle-cuda")]
mod gpu;
mod linear;
mod others;
#[cfg(feature = "candle-cuda")]
#[allow(dead_code)]
#[path = "../gpu/simulator.rs"]
mod simulator;

use candle_core::{DType, Device, Tensor};
use libtest_mimic::{Arguments, Trial};

const TYPES: [(DType, f64); 3] = [(DType::F32, 1e-3), (DType::F16, 2e-3), (DType::BF16, 1e-2)];

fn values(tensor: &Tensor) -> Vec<f32> {
    tensor.to_device(&Device::Cpu).unwrap().to_dtype(DType::F32).unwrap().flatten_all().unwrap().to_vec1().unwrap()
}

fn tensor(values: &[f32], shape: &[usize], dtype: DType, device: &Device) -> Tensor {
    Tensor::from_slice(values, shape, &Device::Cpu).unwrap().to_dtype(dtype).unwrap().to_device(device).unwrap()
}

type Test = (&'static str, fn(&Device));

macro_rules! named {
    ($($test:path),* $(,)?) => { vec![$((stringify!($test), $test as fn(&Device))),*] };
}

fn main() {
    let on_both: Vec<Test> = named![
        linear::every_layout_and_type_gives_the_exact_product,
        linear::wrong_inputs_are_named,
        linear::the_gradient_reaches_the_input,
        others::an_embedding_gives_its_rows_and_serves_as_the_head,
        others::experts_take_ids_of_any_type_and_refuse_gradients,
        folder::the_ranks_slices_make_the_whole,
        folder::a_group_may_mix_packed_and_dense_layers,
        folder::a_folder_gives_its_experts,
        folder::what_does_not_fit_is_named,
        folder::the_example_gives_the_logits_of_the_crates_own_network,
    ];
    #[cfg_attr(not(feature = "candle-cuda"), expect(unused_mut))]
    let mut on_a_gpu = on_both.clone();
    #[cfg(feature = "candle-cuda")]
    on_a_gpu.extend(named![gpu::a_graph_replays_with_new_inputs, gpu::another_device_is_named]);

    let absence = Device::new_cuda(0).err();
    assert!(absence.is_none() || std::env::var_os("WATERSIC_REQUIRE_GPU").is_none(), "{absence:?}");
    let trial = |place: &str, (name, test): Test, open: fn() -> Device| {
        Trial::test(format!("{place}::{name}"), move || {
            test(&open());
            Ok(())
        })
    };
    let mut trials = Vec::from_iter(on_both.into_iter().map(|test| trial("cpu", test, || Device::Cpu)));
    let on_a_gpu = on_a_gpu.into_iter().map(|test| trial("cuda", test, || Device::new_cuda(0).unwrap()));
    trials.extend(on_a_gpu.map(|trial| trial.with_ignored_flag(absence.is_some())));
    #[cfg(feature = "candle-cuda")]
    trials.push(
        trial("cuda", named![gpu::a_call_only_enqueues][0], || Device::new_cuda(0).unwrap())
            .with_ignored_flag(!simulator::is_present()),
    );
    // A capture would be spoilt by another test's uploads.
    libtest_mimic::run(&Arguments { test_threads: Some(1), ..Arguments::from_args() }, trials).exit();
}
