#!/bin/sh
# Builds a release's Rust examples in a crate of their own that depends on today's, and runs the one that needs no model.
# Usage, from the repository's root: rust.sh FOLDER_OF_THE_RELEASE [CARGO_FLAGS...]
set -eu

crate=$1.examples
mkdir -p "$crate/src/bin"
cp "$1"/examples/*.rs "$crate/src/bin"
cp Cargo.lock "$crate"
shift
cat > "$crate/Cargo.toml" <<END
[package]
name = "released-examples"
edition = "2024"

[dependencies]
rand = "0.9"
rand_chacha = "0.9"
rand_distr = "0.5"
tempfile = "3"
watersic = { path = "$PWD" }

[workspace]
END
cargo build --manifest-path "$crate/Cargo.toml" "$@"
cargo run --manifest-path "$crate/Cargo.toml" "$@" --bin layer
