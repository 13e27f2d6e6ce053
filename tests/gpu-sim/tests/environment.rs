//! Configuration is read once for the process, so this binary has a single test.

mod common;

use common::*;
use gpu_sim::Status;
use gpu_sim::driver::*;

#[test]
fn variables_choose_the_devices_and_the_driver() {
    // SAFETY: no other thread of this binary touches the environment.
    unsafe {
        std::env::set_var("GPU_SIM_DEVICES", "120,75,89");
        std::env::set_var("GPU_SIM_DRIVER_VERSION", "12080");
    }
    assert_eq!(try_get(|out| cuDeviceGetCount(out)), Err(Status::NotInitialized));
    context(0);
    assert_eq!(get(|out| cuDeviceGetCount(out)), 3);
    assert_eq!(get(|out| cuDriverGetVersion(out)), 12080);
    assert_eq!([75, 76].map(|attribute| get(|out| cuDeviceGetAttribute(out, attribute, 2))), [8, 9]);

    let load_version =
        |version| load(String::from_utf8(inline_ptx("")).unwrap().replace("9.0", version).as_bytes()).err();
    assert_eq!(load_version("8.8"), Some(Status::UnsupportedPtxVersion));
    assert_eq!(load_version("8.7"), None);
    context(1);
    assert_eq!(load_version("8.7"), Some(Status::NoBinaryForGpu));
}
