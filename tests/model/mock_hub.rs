//! A stand-in for the hub on the loopback interface, which fails in the ways that a test asks for.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::process::Command;
use std::sync::{Arc, Mutex, MutexGuard};

use percent_encoding::percent_decode_str;
use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, SHA256, digest};
use rustls::{ServerConfig, ServerConnection, StreamOwned};
use serde_json::json;

pub const COMMIT: &str = "0123456789abcdef0123456789abcdef01234567";
pub const TOKEN: &str = "made-up-token";
pub const WEIGHTS: &str = "model.safetensors";

/// What one request meets.
#[derive(Clone, Copy)]
pub enum Fault {
    /// This status, with these lines of headers.
    Status(u16, &'static str),
    /// The connection closes after this many bytes of the body.
    Cut(usize),
    /// It stays open after this many, until the client gives up.
    Stall(usize),
    FlippedBit,
    IgnoredRange,
}

/// One gated repository, `owner/tiny`. As on the hub, weights are redirected to a store, and other files to a path.
#[derive(Default)]
pub struct State {
    pub files: BTreeMap<String, Vec<u8>>,
    pub listing_faults: VecDeque<Fault>,
    pub weight_faults: VecDeque<Fault>,
    /// A size to claim for the weights.
    pub claimed_size: Option<u64>,
    /// A mirror redirects nothing, tags files by their names, and tells the tag only in answer to `HEAD`.
    pub is_mirror: bool,
    /// Each download's file and first byte.
    pub fetched: Vec<(String, usize)>,
    pub store_saw_token: bool,
    store: String,
}

pub struct Hub {
    endpoint: String,
    state: Arc<Mutex<State>>,
}

impl Hub {
    pub fn start(files: BTreeMap<String, Vec<u8>>) -> Self {
        Self::start_with(files, None)
    }

    pub fn start_with(files: BTreeMap<String, Vec<u8>>, tls: Option<ServerConfig>) -> Self {
        let state = Arc::new(Mutex::new(State { files, ..State::default() }));
        state.lock().unwrap().store = listen(&state, None);
        Self { endpoint: listen(&state, tls.map(Arc::new)) + "/", state }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub fn take_fetched(&self) -> Vec<(String, usize)> {
        std::mem::take(&mut self.state().fetched)
    }

    /// Points the command here, with the token.
    pub fn connect(&self, mut command: Command) -> Command {
        command.env("HF_ENDPOINT", &self.endpoint).env("HF_HUB_OFFLINE", "0").env("HF_TOKEN", TOKEN);
        for proxy in ["ALL_PROXY", "HTTP_PROXY", "HTTPS_PROXY"] {
            command.env_remove(proxy).env_remove(proxy.to_lowercase());
        }
        command
    }
}

/// The name that the hub gives a file's contents.
pub fn tag(name: &str, bytes: &[u8]) -> String {
    let hash = match name.ends_with(".safetensors") {
        true => digest(&SHA256, bytes),
        false => digest(&SHA1_FOR_LEGACY_USE_ONLY, &[format!("blob {}\0", bytes.len()).as_bytes(), bytes].concat()),
    };
    hash.as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

fn listen(state: &Arc<Mutex<State>>, tls: Option<Arc<ServerConfig>>) -> String {
    let (listener, state) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::clone(state));
    let url = format!("http{}://{}", if tls.is_some() { "s" } else { "" }, listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for stream in listener.incoming().map(Result::unwrap) {
            // A client may hang up at any time.
            let _ = match &tls {
                Some(tls) => serve(StreamOwned::new(ServerConnection::new(Arc::clone(tls)).unwrap(), stream), &state),
                None => serve(stream, &state),
            };
        }
    });
    url
}

struct Answer {
    status: u16,
    headers: String,
    body: Vec<u8>,
    fault: Option<Fault>,
}

impl Answer {
    fn empty(status: u16, headers: impl Into<String>) -> Self {
        Self { status, headers: headers.into(), body: Vec::new(), fault: None }
    }
}

fn serve(mut stream: impl Read + Write, state: &Mutex<State>) -> io::Result<()> {
    let lines = BufReader::new(&mut stream).lines().map_while(Result::ok);
    let request: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
    let Some(path) = request.first().and_then(|line| line.split(' ').nth(1)) else { return Ok(()) };
    let header = |name: &str| request.iter().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "));
    let path = percent_decode_str(path).decode_utf8_lossy();
    let is_head = request[0].starts_with("HEAD");
    let mut answer = state.lock().unwrap().answer(&path, is_head, header("authorization"), header("range"));

    match answer.fault {
        Some(Fault::Status(status, headers)) => answer = Answer::empty(status, headers),
        Some(Fault::FlippedBit) => *answer.body.last_mut().unwrap() ^= 1,
        _ => {}
    }
    let Answer { status, headers, mut body, fault } = answer;
    write!(stream, "HTTP/1.1 {status} Mock\r\n{headers}content-length: {}\r\nconnection: close\r\n\r\n", body.len())?;
    if let Some(Fault::Cut(length) | Fault::Stall(length)) = fault {
        body.truncate(length);
    }
    stream.write_all(if is_head { &[] } else { &body }).and_then(|()| stream.flush())?;
    if let Some(Fault::Stall(_)) = fault {
        io::copy(&mut stream, &mut io::sink())?;
    }
    Ok(())
}

impl State {
    fn answer(&mut self, path: &str, is_head: bool, authorization: Option<&str>, range: Option<&str>) -> Answer {
        if let Some(name) = path.strip_prefix("/store/") {
            self.store_saw_token |= authorization.is_some();
            return self.contents(name, range);
        }
        if authorization != Some(&format!("Bearer {TOKEN}")) {
            return Answer::empty(401, "");
        }
        if let Some(name) = path.strip_prefix("/api/resolve-cache/") {
            return self.contents(name, range);
        }
        if path == "/api/models/owner/tiny/revision/main" {
            let siblings: Vec<_> = self.files.keys().map(|name| json!({"rfilename": name})).collect();
            let body = json!({"sha": COMMIT, "siblings": siblings}).to_string().into();
            return Answer { body, fault: self.listing_faults.pop_front(), ..Answer::empty(200, "") };
        }
        let name = path.strip_prefix(&format!("/owner/tiny/resolve/{COMMIT}/"));
        let Some((name, bytes)) = name.and_then(|name| self.files.get_key_value(name)) else {
            return Answer::empty(404, "");
        };
        if self.is_mirror && is_head {
            let headers = format!("etag: W/\"{}\"\r\n", name.replace(['/', ' '], "-"));
            return Answer { body: bytes.clone(), ..Answer::empty(200, headers) };
        } else if self.is_mirror {
            return self.contents(&name.clone(), range);
        }
        let tag = tag(name, bytes);
        let (about, encoded) =
            (format!("x-repo-commit: {COMMIT}\r\nx-linked-etag: \"{tag}\"\r\n"), name.replace(' ', "%20"));
        if !name.ends_with(".safetensors") {
            return Answer::empty(307, format!("{about}location: /api/resolve-cache/{encoded}\r\n"));
        }
        let size = self.claimed_size.unwrap_or(bytes.len() as u64);
        Answer::empty(302, format!("{about}x-linked-size: {size}\r\nlocation: {}/store/{encoded}\r\n", self.store))
    }

    fn contents(&mut self, name: &str, range: Option<&str>) -> Answer {
        let (bytes, is_probe) = (&self.files[name], range == Some("bytes=0-0"));
        let fault = if name == WEIGHTS && !is_probe { self.weight_faults.pop_front() } else { None };
        let range = range.filter(|_| !matches!(fault, Some(Fault::IgnoredRange)));
        let first = range.map(|range| range["bytes=".len()..].split('-').next().unwrap().parse::<usize>().unwrap());
        if !is_probe {
            self.fetched.push((name.into(), first.unwrap_or(0)));
        }
        let Some(first) = first else { return Answer { body: bytes.clone(), fault, ..Answer::empty(200, "") } };
        if first >= bytes.len() {
            return Answer::empty(416, "");
        }
        let end = if is_probe { 1 } else { bytes.len() };
        let headers = format!("content-range: bytes {first}-{}/{}\r\n", end - 1, bytes.len());
        Answer { status: 206, headers, body: bytes[first..end].into(), fault }
    }
}
