//! Points to the Python command, which takes the same flags, for a model that only it can run.

use watersic::model::foreign::PYTHON_ADVICE;

/// This command line as the Python package takes it, if that would get past `error`.
pub fn same_command(error: &anyhow::Error) -> Option<String> {
    let arguments = std::env::args_os().skip(1).map(|argument| quoted(&argument.to_string_lossy()));
    let arguments = arguments.collect::<Vec<_>>().join(" ");
    error.to_string().ends_with(PYTHON_ADVICE).then(|| format!("python -m watersic {arguments}"))
}

/// A word as a POSIX shell reads it.
fn quoted(word: &str) -> String {
    let is_plain = !word.is_empty() && word.chars().all(|sign| sign.is_alphanumeric() || "-_./=,:@+".contains(sign));
    if is_plain { word.into() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}
