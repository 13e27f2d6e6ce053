//! Prints the C header that `src/capi` calls for.
//!
//! This is a crate of its own so that cbindgen's dependencies change no feature of the library's.

use std::error::Error;
use std::path::Path;

fn main() -> Result<(), Box<dyn Error>> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../..");
    let config = cbindgen::Config::from_file(root.join("include/cbindgen.toml"))?;
    let header = cbindgen::Builder::new().with_config(config).with_src(root.join("src/capi/mod.rs")).generate()?;
    header.write(std::io::stdout());
    Ok(())
}
