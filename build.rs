//! Compiles the `.proto` files with protox, so that building needs no `protoc`.

use std::{env, error::Error, fs, path::PathBuf};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    // The viewer is embedded folder and all, and the compiler notices only changes to files that it knows.
    println!("cargo::rerun-if-changed=src/viewer/page");
    let mut compiler = protox::Compiler::new(["proto"])?;
    compiler.include_source_info(true).include_imports(true).open_file("voxeld/v1/mapping.proto")?;
    fs::write(PathBuf::from(env::var("OUT_DIR")?).join("descriptors.bin"), compiler.encode_file_descriptor_set())?;
    tonic_prost_build::configure().bytes(".").build_transport(false).compile_fds(compiler.file_descriptor_set())?;
    Ok(())
}
