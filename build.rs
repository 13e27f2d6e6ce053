//! With the `cuda` feature: compiles the kernels, and makes the Rust side of `kernels/abi.h`.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    #[cfg(feature = "cuda")]
    if let Err(message) = cuda::build() {
        eprintln!("error: {message}");
        std::process::exit(1);
    }
}

#[cfg(feature = "cuda")]
mod cuda {
    use std::collections::BTreeMap;
    use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
    use std::path::{Path, PathBuf};
    use std::process::Command;
    use std::{env, fs, io, panic};

    const FLAGS: [&str; 7] =
        ["kernels/watersic.cu", "-Ikernels", "-std=c++17", "-O3", "-fatbin", "--no-compress", "-Xptxas=-v"];
    const FATBIN: &str = "watersic.fatbin";
    const LOG: &str = "ptxas.log";

    /// PTX is made for the oldest supported GPU, so that any newer one can compile it.
    const OLDEST_ARCH: u32 = 80;
    /// From this one on a kernel can overlap the one before it, which takes PTX of its own.
    const OVERLAPPING_ARCH: u32 = 90;
    const COMMON_ARCHS: [u32; 6] = [80, 86, 89, 90, 100, 120];
    const OLDEST_TOOLKIT: u32 = 12_000;

    const NO_NVCC: &str = "the `cuda` feature needs nvcc 12.0 or later, and none was found. Install the CUDA toolkit, \
        or run `pip install nvidia-cuda-nvcc nvidia-cuda-runtime nvidia-cuda-cccl`. Then put nvcc on PATH, or set NVCC \
        or CUDA_HOME.";
    const NO_LIBCLANG: &str = "the `cuda` feature needs libclang for bindgen, and none was found. Install it (Debian \
        and Ubuntu: `apt install libclang-dev`), or run `pip install libclang` and set LIBCLANG_PATH to that \
        package's `clang/native` folder.";

    pub fn build() -> Result<(), String> {
        println!("cargo::rerun-if-changed=kernels");
        let out = PathBuf::from(variable("OUT_DIR").ok_or("cargo did not set OUT_DIR")?);
        let nvcc = find_nvcc()?;
        let toolkit = toolkit_version(&nvcc)?;
        write_bindings(&out.join("abi.rs"))?;
        write_driver_alias(&out)?;

        let (older, newer) = architectures(&nvcc)?.into_iter().partition(|&arch| arch < OVERLAPPING_ARCH);
        let code = |ptx: u32, archs: Vec<u32>| {
            let targets: String = archs.iter().map(|arch| format!(",sm_{arch}")).collect();
            format!("-gencode=arch=compute_{ptx},code=[compute_{ptx}{targets}]")
        };
        compile(&nvcc, [code(OLDEST_ARCH, older), code(OVERLAPPING_ARCH, newer)], &out)?;
        println!("cargo::rustc-env=WATERSIC_TOOLKIT={toolkit}");
        Ok(())
    }

    /// Puts [`FATBIN`] and [`LOG`] in `out`.
    ///
    /// Cargo runs this script again for each set of features, and nvcc takes minutes. So those builds share a folder,
    /// which is stamped with a hash of what it was made from.
    fn compile(nvcc: &Path, targets: [String; 2], out: &Path) -> Result<(), String> {
        let folder = scratch::path(&format!("watersic-{:x}", hash(&targets)));
        let failed = |cause: io::Error| format!("cannot build the kernels in {}: {cause}", folder.display());
        let lock = fs::File::create(folder.join("lock")).map_err(failed)?;
        // Some network file systems have no locks. Cargo goes on without them too.
        let _ = lock.lock();

        let version = run(Command::new(nvcc).arg("--version"))?;
        let settings = ["NVCC_PREPEND_FLAGS", "NVCC_APPEND_FLAGS", "NVCC_CCBIN"].map(variable);
        let sources = contents(Path::new("kernels")).map_err(failed)?;
        let (stamp, stamp_file) = (hash((version, FLAGS, settings, sources)).to_string(), folder.join("stamp"));
        if !fs::read_to_string(&stamp_file).is_ok_and(|found| found == stamp) {
            fs::write(&stamp_file, "unfinished").map_err(failed)?;
            let log = run(Command::new(nvcc)
                .args(FLAGS)
                .arg(format!("--threads={}", variable("NUM_JOBS").as_deref().unwrap_or("1")))
                .args(targets)
                .arg("-o")
                .arg(folder.join(FATBIN)))?;
            fs::write(folder.join(LOG), log).map_err(failed)?;
            fs::write(&stamp_file, stamp).map_err(failed)?;
        }
        [FATBIN, LOG].iter().try_for_each(|file| fs::copy(folder.join(file), out.join(file)).map(drop)).map_err(failed)
    }

    fn hash(value: impl Hash) -> u64 {
        BuildHasherDefault::<DefaultHasher>::default().hash_one(value)
    }

    /// Every file below a folder.
    fn contents(folder: &Path) -> io::Result<BTreeMap<PathBuf, Vec<u8>>> {
        let mut files = BTreeMap::new();
        for entry in fs::read_dir(folder)? {
            let path = entry?.path();
            if path.is_dir() {
                files.extend(contents(&path)?);
            } else if path.is_file() {
                files.insert(path.clone(), fs::read(path)?);
            }
        }
        Ok(files)
    }

    fn variable(name: &str) -> Option<String> {
        println!("cargo::rerun-if-env-changed={name}");
        env::var(name).ok()
    }

    /// Both output streams of a command that succeeded.
    fn run(command: &mut Command) -> Result<String, String> {
        let program = command.get_program().display().to_string();
        let output = command.output().map_err(|cause| format!("cannot run {program}: {cause}"))?;
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        if output.status.success() { Ok(text) } else { Err(format!("{program} failed:\n{text}")) }
    }

    fn find_nvcc() -> Result<PathBuf, String> {
        if let Some(chosen) = variable("NVCC").filter(|path| !path.is_empty()) {
            return Ok(chosen.into());
        }
        let in_toolkit = |root: &str| Path::new(root).join("bin").join(format!("nvcc{}", env::consts::EXE_SUFFIX));
        let named =
            ["CUDA_HOME", "CUDA_PATH", "CUDA_ROOT"].into_iter().filter_map(variable).map(|root| in_toolkit(&root));
        let usual = ["nvcc".into(), in_toolkit("/usr/local/cuda"), in_toolkit("/opt/cuda")];
        let from_pip = std::iter::once_with(|| {
            let script = "import sysconfig; print(sysconfig.get_path('purelib'))";
            let packages = run(Command::new("python3").args(["-c", script])).ok()?;
            Some(in_toolkit(&format!("{}/nvidia/cu13", packages.trim())))
        });
        let mut candidates = named.chain(usual).chain(from_pip.flatten());
        candidates.find(|nvcc| run(Command::new(nvcc).arg("--version")).is_ok()).ok_or_else(|| NO_NVCC.into())
    }

    /// In the driver's notation: 13000 for 13.0.
    fn toolkit_version(nvcc: &Path) -> Result<u32, String> {
        let text = run(Command::new(nvcc).arg("--version")).map_err(|cause| format!("{cause}\n{NO_NVCC}"))?;
        let parse = || {
            let (major, minor) = text.split_once("release ")?.1.split_once(',')?.0.split_once('.')?;
            Some(1000 * major.parse::<u32>().ok()? + 10 * minor.parse::<u32>().ok()?)
        };
        parse().filter(|&version| version >= OLDEST_TOOLKIT).ok_or_else(|| {
            format!("{} is not nvcc 12.0 or later: set NVCC to one that is. It says:\n{text}", nvcc.display())
        })
    }

    /// The GPUs that get machine code. An empty `WATERSIC_CUDA_ARCHS` leaves only PTX.
    fn architectures(nvcc: &Path) -> Result<Vec<u32>, String> {
        let listing = run(Command::new(nvcc).arg("--list-gpu-code"))?;
        let known =
            |arch: &u32| *arch >= OLDEST_ARCH && listing.split_whitespace().any(|code| code == format!("sm_{arch}"));
        let Some(chosen) = variable("WATERSIC_CUDA_ARCHS") else {
            return Ok(COMMON_ARCHS.into_iter().filter(known).collect());
        };
        let parse = |word: &str| {
            word.trim_start_matches("sm_").replace('.', "").parse().ok().filter(known).ok_or_else(|| {
                format!(
                    "`{word}` in WATERSIC_CUDA_ARCHS is not sm_80 or later, or this nvcc lacks it: write 80,90 or so"
                )
            })
        };
        chosen.split([',', ';', ' ']).filter(|word| !word.is_empty()).map(parse).collect()
    }

    /// An empty library named `libcuda.so` that depends on `libcuda.so.1`. `src/cuda/library.rs` says why.
    fn write_driver_alias(out: &Path) -> Result<(), String> {
        if variable("CARGO_CFG_TARGET_OS").as_deref() != Some("linux") {
            return Ok(());
        }
        let linker = variable("RUSTC_LINKER").unwrap_or_else(|| "cc".into());
        let link = |soname: &str, file: &str, needed: &[PathBuf]| {
            run(Command::new(&linker)
                .args(["-shared", "-nostdlib", "-Wl,-z,noexecstack", "-Wl,--no-as-needed"])
                .args(needed)
                .args(["-x", "c", "/dev/null", &format!("-Wl,-soname,{soname}"), "-o"])
                .arg(out.join(file)))
        };
        link("libcuda.so.1", "driver.name", &[])?;
        link("libcuda.so", "driver.alias", &[out.join("driver.name")]).map(drop)
    }

    fn write_bindings(path: &Path) -> Result<(), String> {
        variable("LIBCLANG_PATH");
        // bindgen panics when it cannot load libclang.
        let bindings = panic::catch_unwind(|| {
            bindgen::builder()
                .header("kernels/abi.h")
                .detect_include_paths(false)
                .formatter(bindgen::Formatter::None)
                .derive_default(true)
                .generate()
        });
        let bindings = bindings.map_err(|_| NO_LIBCLANG)?.map_err(|cause| format!("bindgen failed: {cause}"))?;
        bindings.write_to_file(path).map_err(|cause| format!("cannot write {}: {cause}", path.display()))
    }
}
