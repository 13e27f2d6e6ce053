//! The C interface of `matmul.cpp` and `generate.cpp`.

use std::ffi::{CStr, CString, c_char, c_void};
use std::path::Path;
use std::time::Instant;

use libloading::Library;

/// One build of ggml. It is never unloaded, because its threads outlive its calls.
#[derive(Clone, Copy)]
pub struct Ggml(&'static Library);

/// Copies of one quantized matrix in one buffer type.
pub struct Matrices {
    ggml: Ggml,
    handle: *mut c_void,
    calls: i32,
    pub buffer: String,
}

impl Ggml {
    pub fn load(path: &Path) -> Self {
        // SAFETY: the library is built from this folder's sources.
        let library = unsafe { Library::new(path) };
        Self(Box::leak(Box::new(library.unwrap_or_else(|cause| panic!("{cause}: run `make bench-peers`")))))
    }

    fn function<T: Copy>(self, name: &str) -> T {
        // SAFETY: each caller gives the signature in the C++ source, and the library stays loaded.
        unsafe { *self.0.get::<T>(name).unwrap() }
    }

    /// `bytes` of K-quant matrices, or of layers of so many `experts`, in every buffer type that can multiply them.
    pub fn matrices(
        self,
        bits: i32,
        (n, k): (usize, usize),
        experts: usize,
        bytes: usize,
        threads: usize,
    ) -> Vec<Matrices> {
        let name_of = self.function::<extern "C" fn(i32) -> *const c_char>("peer_buffer_name");
        let open = self.function::<extern "C" fn(i32, i32, i32, i32, i32, usize, i32) -> *mut c_void>("peer_open");
        let load = |index: i32| {
            // SAFETY: the name is not null, and is one of ggml's static strings.
            let buffer = unsafe { CStr::from_ptr(name_of(index)) }.to_string_lossy().into();
            let handle = open(index, bits, n as i32, k as i32, experts as i32, bytes, threads as i32);
            (!handle.is_null()).then(|| Matrices { ggml: self, handle, calls: 0, buffer })
        };
        (0..).take_while(|&index| !name_of(index).is_null()).filter_map(load).collect()
    }

    /// llama.cpp's tokens per second.
    pub fn generate(self, model: &str, prompt: usize, tokens: usize, threads: usize) -> f64 {
        let generate = self.function::<extern "C" fn(*const c_char, i32, i32, i32) -> f64>("peer_generate");
        let speed = generate(CString::new(model).unwrap().as_ptr(), prompt as i32, tokens as i32, threads as i32);
        assert!(speed > 0.0, "llama.cpp could not run {model}");
        speed
    }
}

impl Matrices {
    pub fn plan(&mut self, tokens: usize, most_calls: usize) {
        let plan = self.ggml.function::<extern "C" fn(*mut c_void, i32, i32) -> i32>("peer_plan");
        self.calls = plan(self.handle, tokens as i32, most_calls as i32);
    }

    pub fn plan_experts(&mut self, chosen: usize, tokens: usize, calls: usize) {
        let plan = self.ggml.function::<extern "C" fn(*mut c_void, i32, i32, i32) -> i32>("peer_plan_experts");
        self.calls = plan(self.handle, chosen as i32, tokens as i32, calls as i32);
    }

    /// The mean seconds of a call in one run of the planned graph.
    pub fn run(&self) -> f64 {
        let (run, started) = (self.ggml.function::<extern "C" fn(*mut c_void) -> bool>("peer_run"), Instant::now());
        assert!(run(self.handle), "ggml failed");
        started.elapsed().as_secs_f64() / f64::from(self.calls)
    }
}

impl Drop for Matrices {
    fn drop(&mut self) {
        self.ggml.function::<extern "C" fn(*mut c_void)>("peer_close")(self.handle);
    }
}
