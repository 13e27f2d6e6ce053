//! Reads the machine code that is embedded in the crate.

use std::collections::HashMap;
use std::process::Command;

use watersic::Codebook;

const FATBIN: &str = concat!(env!("OUT_DIR"), "/watersic.fatbin");
const PTXAS_LOG: &str = include_str!(concat!(env!("OUT_DIR"), "/ptxas.log"));

/// Opcodes of the integer pipe, which issues at half rate. `IMAD`, and so most left shifts, use the FMA pipe.
const INTEGER_PIPE: [&str; 9] = ["LOP3", "PRMT", "SHF", "IADD3", "IADD", "VIADD", "ISETP", "SEL", "LEA"];
/// Weights that one lane holds of a group.
const LANE_WEIGHTS: usize = 32;
/// Wider steps share some of their code, so it cannot be told apart.
pub const NARROW_WIDTHS: usize = 4;
/// A warp's narrow step is two groups of two tiles, each with four tensor instructions.
const STEP_WEIGHTS: usize = 4 * LANE_WEIGHTS;
const STEP_PRODUCTS: usize = 16;
/// What a lane loads of a step's activations.
const STEP_ACTIVATION_BITS: usize = 128;

/// The code for one step of one width, per weight.
#[derive(Clone, Copy)]
pub struct Cost {
    pub instructions: f64,
    pub integer_instructions: f64,
}

/// What a step costs on one architecture for up to 8 tokens, by codebook and narrow width.
pub struct Loops(HashMap<(String, usize), Cost>);

impl Loops {
    pub fn read(arch: u32) -> Self {
        let tool = std::env::var("CUOBJDUMP").unwrap_or_else(|_| "cuobjdump".into());
        let output = Command::new(&tool).args(["-sass", "-arch", &format!("sm_{arch}"), FATBIN]).output();
        let output = output.unwrap_or_else(|cause| panic!("cannot run {tool}: {cause}"));
        let listing = String::from_utf8(output.stdout).unwrap();
        let mut loops = HashMap::new();
        for function in listing.split("Function : ").filter_map(|function| function.strip_prefix("ws_matmul_")) {
            let name = function.split_whitespace().next().unwrap();
            let Some(name) = name.strip_suffix("_8") else { continue };
            let code: Vec<(u32, &str)> = function.lines().filter_map(instruction).collect();
            let bodies = code.split(|(_, text)| ["BRA", "CALL"].contains(&opcode(text)));
            loops.extend(bodies.filter_map(step_body).map(|(width, cost)| ((name.into(), width), cost)));
        }
        let complaint = String::from_utf8_lossy(&output.stderr);
        assert_eq!(
            loops.len(),
            crate::CODEBOOKS.len() * NARROW_WIDTHS,
            "not every width's code was found: is {arch} in WATERSIC_CUDA_ARCHS? {complaint}"
        );
        Self(loops)
    }

    pub fn get(&self, codebook: Codebook, width: usize) -> Cost {
        self.0[&(codebook.to_string(), width)]
    }
}

/// The address and text of a line such as `/*01a0*/ @P0 BRA 0x80 ; /* encoding */`.
fn instruction(line: &str) -> Option<(u32, &str)> {
    let (address, rest) = line.trim().strip_prefix("/*")?.split_once("*/")?;
    Some((u32::from_str_radix(address, 16).ok()?, rest.split_once(';')?.0.trim()))
}

fn mnemonic(text: &str) -> &str {
    text.split_whitespace().find(|word| !word.starts_with('@')).unwrap_or_default()
}

fn opcode(text: &str) -> &str {
    mnemonic(text).split('.').next().unwrap_or_default()
}

/// Code between two branches is a narrow step's if it has its products. Its width follows from the bits that it loads.
fn step_body(body: &[(u32, &str)]) -> Option<(usize, Cost)> {
    let count = |opcodes: &[&str]| body.iter().filter(|(_, text)| opcodes.contains(&opcode(text))).count();
    if count(&["HMMA"]) != STEP_PRODUCTS {
        return None;
    }
    let loads = body.iter().filter(|(_, text)| opcode(text) == "LDS" && !text.starts_with("@!PT"));
    let bits =
        |(_, text): &(u32, &str)| mnemonic(text).rsplit('.').next().and_then(|size| size.parse().ok()).unwrap_or(32);
    let width = (loads.map(bits).sum::<usize>() - STEP_ACTIVATION_BITS) / STEP_WEIGHTS;
    let per_weight = |instructions: usize| instructions as f64 / STEP_WEIGHTS as f64;
    Some((width, Cost { instructions: per_weight(body.len()), integer_instructions: per_weight(count(&INTEGER_PIPE)) }))
}

/// How many kernels ptxas reported on, and the sum of their stack frames, spill stores and spill loads.
pub fn spilled_bytes(arch: u32) -> (usize, usize) {
    let (mut kernels, mut bytes, mut wanted) = (0, 0, false);
    for line in PTXAS_LOG.lines() {
        if line.contains("Compiling entry function") {
            wanted = line.ends_with(&format!("'sm_{arch}'"));
        } else if wanted && line.contains("bytes stack frame") {
            kernels += 1;
            bytes += line.split_whitespace().filter_map(|word| word.parse::<usize>().ok()).sum::<usize>();
        }
    }
    assert!(kernels > 0, "ptxas said nothing about sm_{arch}");
    (kernels, bytes)
}
