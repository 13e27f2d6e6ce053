//! What Ctrl-C says.

/// From now on, Ctrl-C prints `message` and then ends the process as it otherwise would.
#[cfg(unix)]
pub fn announce(message: &'static str) {
    use signal_hook::consts::SIGINT;
    use signal_hook::iterator::Signals;
    use signal_hook::low_level::emulate_default_handler;

    // Whatever fails here, Ctrl-C still works without the message.
    let (ready, is_ready) = std::sync::mpsc::channel();
    let _ = std::thread::Builder::new().spawn(move || {
        let Ok(mut signals) = Signals::new([SIGINT]) else { return };
        let _ = ready.send(());
        if let Some(signal) = signals.forever().next() {
            // The line may hold a progress bar, and the terminal's own `^C`.
            crate::output::notice("");
            crate::output::notice(message);
            let _ = emulate_default_handler(signal);
        }
    });
    let _ = is_ready.recv();
}

#[cfg(not(unix))]
pub fn announce(_: &str) {}
