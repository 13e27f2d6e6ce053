//! Points to the Python command, which takes the same flags, for a model that only it can run.

use watersic::model::foreign::PYTHON_ADVICE;

/// This command line as the Python package takes it, if that would get past `error`.
pub fn same_command(error: &anyhow::Error) -> Option<String> {
    let arguments = std::env::args_os().skip(1).map(|argument| quoted(argument.as_encoded_bytes()));
    let arguments = arguments.collect::<Vec<_>>().join(" ");
    error.to_string().ends_with(PYTHON_ADVICE).then(|| format!("python -m watersic {arguments}"))
}

/// A word as a shell reads it. What a terminal must not be sent is written as escapes, in `$'...'`.
fn quoted(word: &[u8]) -> String {
    match str::from_utf8(word).ok().filter(|text| !text.contains(char::is_control)) {
        Some(text)
            if !text.is_empty() && text.chars().all(|sign| sign.is_alphanumeric() || "-_./=,:@+".contains(sign)) =>
        {
            text.into()
        }
        Some(text) => format!("'{}'", text.replace('\'', r"'\''")),
        None => format!("$'{}'", word.escape_ascii()),
    }
}
