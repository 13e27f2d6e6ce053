//! The CUDA backend end to end, on whichever driver is found: the stand-in of `tests/gpu-sim`, or a real one.
//!
//! A test that the driver at hand cannot run is reported as ignored.

#[path = "../common/mod.rs"]
mod common;
mod doctor;
mod experts;
mod host;
mod kernels;
mod lifetimes;
mod rig;
mod schedules;
mod simulator;

use libtest_mimic::{Arguments, Trial};

macro_rules! trials {
    ($runs:expr => $($test:path),* $(,)?) => {
        vec![$(Trial::test(stringify!($test), || {
            $test();
            Ok(())
        }).with_ignored_flag(!$runs)),*]
    };
}

fn main() {
    // SAFETY: no other thread has started.
    unsafe { std::env::set_var("GPU_SIM_DEVICES", simulator::DEVICES) };
    let gpus = (0..2).take_while(|&ordinal| watersic::cuda::context(ordinal).is_ok()).count();
    // A stand-in that does not start is a failure, not a reason to skip.
    let (simulated, has_gpu) = (simulator::is_present(), simulator::is_present() || gpus > 0);
    match watersic::cuda::context(0) {
        Ok(context) => println!("driver: {}, {}", if simulated { "stand-in" } else { "real" }, context.name().unwrap()),
        Err(reason) if std::env::var_os("WATERSIC_REQUIRE_GPU").is_some() => panic!("{reason}"),
        Err(reason) => println!("no GPU: {reason}"),
    }
    let can_overlap = watersic::cuda::context(0).is_ok_and(|context| context.compute_capability().unwrap().0 >= 9);
    let trials = [
        trials![has_gpu =>
            kernels::every_variant_at_every_width,
            kernels::mixed_widths_at_every_tail,
            kernels::every_type_with_bias,
            kernels::slices_and_layers_without_codes,
            kernels::extreme_activations,
            kernels::partial_sums_past_the_range_of_f16,
            kernels::a_nan_spoils_only_its_own_token,
            kernels::strided_and_unaligned_rows,
            kernels::rows_more_than_two_billion_elements_apart,
            kernels::identical_calls_give_identical_bits,
            kernels::dequantize_matches_the_reference,
            kernels::a_lookup_gives_rows_and_zeros_for_other_ids,
            schedules::a_group_is_its_layers_side_by_side,
            schedules::long_and_mixed_groups_take_several_passes,
            schedules::every_cut_with_every_variant,
            schedules::truncation_does_not_build_up,
            experts::every_cut_of_long_rows,
            experts::any_tokens_and_routes,
            experts::every_activation_with_a_gate_and_without,
            experts::slices_of_the_intermediate_channels,
            experts::wide_ids_and_strided_rows_of_other_types,
            experts::a_graph_replays_with_other_routes_and_the_same_bits,
            experts::wrong_sets_and_calls_are_named,
            host::overlapping_calls_wait_for_each_other,
            host::a_graph_replays_with_new_activations,
            host::threads_and_streams_share_a_layer,
            host::dropping_a_layer_keeps_the_threads_context,
            host::buffers_of_another_context_value_are_refused,
            lifetimes::a_capture_survives_the_drop_of_a_layer,
            lifetimes::a_drop_waits_for_the_layers_calls,
            lifetimes::a_graph_keeps_the_memory_of_a_dropped_layer,
            doctor::streams_and_graphs_pass_and_the_tables_are_whole,
            doctor::a_models_block_is_checked_in_a_servers_groups,
            host::wrong_arguments_are_named,
            host::the_command_line_multiplies_and_benchmarks,
        ],
        trials![gpus > 1 => host::each_device_keeps_to_its_own_context],
        trials![can_overlap => host::the_kernel_before_may_write_the_weights],
        trials![simulated =>
            experts::four_launches_read_each_chosen_expert_once,
            host::a_call_is_only_its_launches_on_the_callers_stream,
            doctor::a_fault_a_hang_and_a_wrong_result_are_named_and_the_rest_goes_on,
            doctor::no_gpu_is_explained_and_an_unsuitable_one_fails,
            host::overlap_can_be_turned_off,
            host::layers_share_the_drivers_pages,
            host::a_toolkits_stub_does_not_hide_the_driver,
            host::unsuitable_drivers_and_gpus_are_explained,
        ],
        trials![(simulated || gpus == 0) => host::a_missing_driver_is_explained],
    ];
    let mut arguments = Arguments::from_args();
    if !simulated {
        // On a real driver, uploading a layer in one test would spoil another's graph capture.
        arguments.test_threads = Some(1);
    }
    libtest_mimic::run(&arguments, trials.into_iter().flatten().collect()).exit();
}
