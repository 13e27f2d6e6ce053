//! Opening a packed file and taking layers from it.

use std::ffi::{CStr, CString, c_char};
use std::path::Path;

use super::arguments::{create, destroy, reference, text};
use super::layer::WatersicLayer;
use super::status::WatersicStatus;
use crate::Result;
use crate::error::error;
use crate::format::PackedFile;

/// A safetensors file of packed layers, mapped into memory.
pub struct WatersicFile {
    file: PackedFile,
    names: Vec<CString>,
}

/// Opens a file of layers, or one shard of a quantized model. The file must not be changed in place while it, or
/// a `WatersicLayer` taken from it, is alive.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn watersic_file_open(path: *const c_char, result: *mut *mut WatersicFile) -> WatersicStatus {
    let open = || {
        // SAFETY: the header asks for a C string.
        let file = PackedFile::open(to_path(unsafe { text(path, "path") }?)?)?;
        let terminate = |name| CString::new(name).map_err(|_| error!(Corrupt, "the layer name {name:?} has a NUL"));
        let names = file.layer_names().map(terminate).collect::<Result<_>>()?;
        Ok(WatersicFile { file, names })
    };
    // SAFETY: the header asks for a writable `result`.
    unsafe { create(result, open) }
}

/// Frees a file. The layers taken from it stay valid.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn watersic_file_free(file: *mut WatersicFile) {
    // SAFETY: the header asks for a live handle, freed once.
    unsafe { destroy(file) }
}

/// The name of packed layer number `index`, or NULL past the last. It is valid until the file is freed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn watersic_file_layer_name(file: *const WatersicFile, index: usize) -> *const c_char {
    // SAFETY: the header asks for a live handle.
    unsafe { file.as_ref() }.and_then(|file| file.names.get(index)).map_or(std::ptr::null(), |name| name.as_ptr())
}

/// Takes a layer by its name, such as "model.layers.0.mlp.up_proj", and verifies its checksum.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn watersic_file_layer(
    file: *const WatersicFile,
    name: *const c_char,
    result: *mut *mut WatersicLayer,
) -> WatersicStatus {
    // SAFETY: the header asks for a live handle, a C string and a writable `result`.
    unsafe { create(result, || reference(file, "file")?.file.layer(to_str(text(name, "name")?)?).map(WatersicLayer)) }
}

fn to_str(text: &CStr) -> Result<&str> {
    text.to_str().map_err(|_| error!(InvalidInput, "{text:?} is not UTF-8"))
}

fn to_path(text: &CStr) -> Result<&Path> {
    #[cfg(unix)]
    return Ok(Path::new(<std::ffi::OsStr as std::os::unix::ffi::OsStrExt>::from_bytes(text.to_bytes())));
    #[cfg(not(unix))]
    return to_str(text).map(Path::new);
}
