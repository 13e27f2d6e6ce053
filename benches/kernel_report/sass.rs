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

/// One main loop, per weight.
#[derive(Clone, Copy)]
pub struct Cost {
    pub instructions: f64,
    pub integer_instructions: f64,
}

/// Every main loop of one architecture, by kernel and width.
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
            let tokens: usize = name.rsplit('_').next().unwrap().parse().unwrap();
            let code: Vec<(u32, &str)> = function.lines().filter_map(instruction).collect();
            for body in code.iter().filter_map(|&(address, text)| loop_body(&code, address, text)) {
                loops.extend(main_loop(&body, tokens).map(|(width, cost)| ((name.into(), width), cost)));
            }
        }
        let complaint = String::from_utf8_lossy(&output.stderr);
        assert_eq!(
            loops.len(),
            2 * 4 * 8,
            "not every main loop was found: is {arch} in WATERSIC_CUDA_ARCHS? {complaint}"
        );
        Self(loops)
    }

    pub fn get(&self, codebook: Codebook, block_tokens: usize, width: usize) -> Cost {
        self.0[&(format!("{codebook}_{block_tokens}"), width)]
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

/// Everything from a backward branch's target to the branch itself.
fn loop_body<'a>(code: &[(u32, &'a str)], address: u32, text: &str) -> Option<Vec<&'a str>> {
    let target = u32::from_str_radix(text.rsplit_once("0x").filter(|_| opcode(text) == "BRA")?.1, 16).ok()?;
    (target < address)
        .then(|| code.iter().filter(|(at, _)| (target..=address).contains(at)).map(|&(_, text)| text).collect())
}

/// A main loop has tensor instructions and one barrier. Its width follows from the bytes that it loads.
fn main_loop(body: &[&str], tokens: usize) -> Option<(usize, Cost)> {
    let count = |opcodes: &[&str]| body.iter().filter(|text| opcodes.contains(&opcode(text))).count();
    let groups = count(&["HMMA"]) / (4 * tokens / 8);
    if groups == 0 || count(&["BAR"]) != 1 {
        return None;
    }
    let loads = body.iter().filter(|text| opcode(text) == "LDS" && !text.starts_with("@!PT"));
    let bits = |text: &&str| mnemonic(text).rsplit('.').next().and_then(|size| size.parse().ok()).unwrap_or(32);
    let width = (loads.map(bits).sum::<usize>() / groups - 64 * tokens / 8) / LANE_WEIGHTS;
    let per_weight = |instructions: usize| instructions as f64 / (groups * LANE_WEIGHTS) as f64;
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
