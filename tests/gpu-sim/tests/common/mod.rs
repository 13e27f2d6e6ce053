//! A thin client of the driver API, and nvcc.

#![allow(dead_code, reason = "each test binary uses a part of this module")]

use std::ffi::{CString, c_void};
use std::path::Path;
use std::process::Command;
use std::ptr::{from_ref, null, null_mut};

use gpu_sim::Status;
use gpu_sim::driver::*;
use serde_json::Value;

pub fn tool_path(variable: &str, what: &str) -> String {
    std::env::var(variable).unwrap_or_else(|_| panic!("set {variable} to the path of {what}"))
}

/// Compiles a file of `tests/kernels` to `output`.
pub fn nvcc_to(output: &Path, source: &str, flags: &[&str]) {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/kernels").join(source);
    let mut command = Command::new(tool_path("NVCC", "nvcc"));
    command.args(["-O3", "-std=c++17"]).args(flags).arg(source).arg("-o").arg(output);
    let run = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    assert!(run.status.success(), "{}", String::from_utf8_lossy(&run.stderr));
}

pub fn nvcc(source: &str, flags: &[&str]) -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    let output = folder.path().join("output");
    nvcc_to(&output, source, flags);
    std::fs::read(output).unwrap()
}

pub fn ptx(source: &str) -> Vec<u8> {
    nvcc(source, &["-ptx", "-arch=compute_80"])
}

/// A module whose kernel `k` has this body, with its one parameter in `%out`.
pub fn inline_ptx(body: &str) -> Vec<u8> {
    let head = ".version 9.0\n.target sm_80\n.address_size 64\n.entry k(.param .u64 out) {";
    let registers = ".reg .b64 %out, %d<4>; .reg .b32 %r<8>; .reg .b16 %h<4>; .reg .pred %p<4>;";
    format!("{head} {registers} ld.param.u64 %out, [out];\n{body}\n}}").into()
}

#[track_caller]
pub fn ok(status: Status) {
    assert_eq!(status, Status::Success);
}

/// The value that a successful call returns through its pointer.
#[track_caller]
pub fn get<T: Copy + Default>(call: impl FnOnce(Out<T>) -> Status) -> T {
    try_get(call).unwrap()
}

pub fn try_get<T: Copy + Default>(call: impl FnOnce(Out<T>) -> Status) -> Result<T, Status> {
    let mut value = T::default();
    let status = call((&mut value).into());
    if status == Status::Success { Ok(value) } else { Err(status) }
}

/// Makes a new context current.
pub fn context(device: i32) -> Handle {
    ok(cuInit(0));
    get(|out| cuCtxCreate_v4(out, null_mut(), 0, device))
}

pub fn load(image: &[u8]) -> Result<Handle, Status> {
    let image = [image, &[0]].concat();
    // SAFETY: the image is whole and ends with a NUL.
    try_get(|out| unsafe { cuModuleLoadData(out, image.as_ptr().cast()) })
}

pub fn function(module: Handle, name: &str) -> Result<Handle, Status> {
    let name = CString::new(name).unwrap();
    // SAFETY: the name ends with a NUL.
    try_get(|out| unsafe { cuModuleGetFunction(out, module, name.as_ptr()) })
}

pub fn kernel(image: &[u8], name: &str) -> Handle {
    function(load(image).unwrap(), name).unwrap()
}

pub fn allocate(bytes: usize) -> u64 {
    get(|out| cuMemAlloc_v2(out, bytes))
}

pub fn upload(words: &[u32]) -> u64 {
    let address = allocate(size_of_val(words));
    // SAFETY: the size is that of the slice.
    ok(unsafe { cuMemcpyHtoD_v2(address, words.as_ptr().cast(), size_of_val(words)) });
    address
}

pub fn download(address: u64, count: usize) -> Vec<u32> {
    let mut words = vec![0; count];
    // SAFETY: the size is that of the vector.
    ok(unsafe { cuMemcpyDtoH_v2(words.as_mut_ptr().cast(), address, 4 * count) });
    words
}

#[derive(Clone, Copy)]
pub struct Launch {
    pub grid: [u32; 3],
    pub block: [u32; 3],
    pub shared: u32,
    pub stream: Handle,
}

impl Launch {
    pub fn new(blocks: u32, threads: u32) -> Self {
        Self { grid: [blocks, 1, 1], block: [threads, 1, 1], shared: 0, stream: 0 }
    }

    /// Each parameter starts at its own element of `params`; the last may run on through the rest.
    pub fn run(self, function: Handle, params: &[u64]) -> Status {
        let Self { grid: [x, y, z], block: [u, v, w], shared, stream } = self;
        let pointers: Vec<*const c_void> = (0..params.len()).map(|index| from_ref(&params[index..]).cast()).collect();
        // SAFETY: the tests pass every parameter that their kernels have.
        unsafe { cuLaunchKernel(function, x, y, z, u, v, w, shared, stream, pointers.as_ptr(), null()) }
    }

    /// As a programmatic dependent launch, with one parameter.
    pub fn run_overlapping(self, function: Handle, param: u64) -> Status {
        let Self { grid, block, shared: dynamic_shared, stream } = self;
        let rest = std::mem::MaybeUninit::uninit();
        let attributes = &LaunchAttribute { id: PROGRAMMATIC_STREAM_SERIALIZATION, padding: 0, value: 1, rest };
        let config = LaunchConfig { grid, block, dynamic_shared, stream, attributes, attribute_count: 1 };
        // SAFETY: there is one attribute, and the tests' kernels have one parameter.
        unsafe { cuLaunchKernelEx(Some(&config), function, &from_ref(&param).cast(), null()) }
    }
}

pub fn take_report() -> Value {
    // SAFETY: a null buffer asks only for the length.
    let mut text = vec![0u8; unsafe { gpuSimTakeReport(null_mut(), 0) }];
    // SAFETY: the capacity is that of the vector.
    unsafe { gpuSimTakeReport(text.as_mut_ptr().cast(), text.len()) };
    serde_json::from_slice(&text).unwrap()
}

/// The diagnosis of the last call, which must have failed.
pub fn diagnosis() -> String {
    take_report()["calls"].as_array().unwrap().last().unwrap()["error"].as_str().unwrap().to_owned()
}
