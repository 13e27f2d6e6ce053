//! Single requests to the hub. Redirects are followed here, so that the token goes to the hub's own origin alone.

use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use ureq::http::{Method, Request, StatusCode, Uri};
use ureq::tls::{Certificate, RootCerts, TlsConfig};
use ureq::{Agent, Body, Proxy};

use super::failure::{Failure, header};
use super::variables;
use crate::Result;
use crate::error::{ensure, error};

const MOST_REDIRECTS: usize = 20;
const MOST_LISTING_BYTES: u64 = 64 << 20;
/// What one part of a URL's path cannot hold.
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

type Response = ureq::http::Response<Body>;

/// The client of one repository.
pub struct Client {
    agent: Agent,
    endpoint: String,
    origin: Origin,
    id: String,
    token: Option<String>,
    /// For what the hub says about a file, and for the file itself.
    timeouts: [Duration; 2],
}

/// A commit and its files.
#[derive(serde::Deserialize)]
pub struct Listing {
    pub sha: String,
    pub siblings: Vec<Sibling>,
}

#[derive(serde::Deserialize)]
pub struct Sibling {
    pub rfilename: String,
}

/// What the hub says about a file.
pub struct Description {
    /// Names the file in the cache. On the hub itself it is a hash of the contents.
    pub tag: String,
    pub size: u64,
}

/// The bytes of a file from `start` on.
pub struct Stream {
    pub start: u64,
    pub host: String,
    pub body: Box<dyn Read>,
}

#[derive(PartialEq, Eq)]
struct Origin {
    is_secure: bool,
    host: String,
    port: u16,
}

impl Origin {
    fn of(url: &Uri) -> Option<Self> {
        let is_secure = url.scheme_str().filter(|scheme| matches!(*scheme, "http" | "https"))? == "https";
        let port = url.port_u16().unwrap_or(if is_secure { 443 } else { 80 });
        Some(Self { is_secure, host: url.host()?.to_lowercase(), port })
    }
}

impl Client {
    pub fn new(id: &str) -> Result<Self> {
        let endpoint = variables::endpoint();
        let origin = endpoint.parse().ok().and_then(|url| Origin::of(&url));
        let origin = origin.ok_or_else(|| error!(InvalidInput, "HF_ENDPOINT is not a URL of http:// or https://"))?;
        #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds far faster than aws-lc")]
        let cryptography = Arc::new(rustls::crypto::ring::default_provider());
        let tls = TlsConfig::builder().root_certs(authorities()?).unversioned_rustls_crypto_provider(cryptography);
        let config = Agent::config_builder()
            .tls_config(tls.build())
            .http_status_as_error(false)
            .max_redirects(0)
            // A server may close an idle connection at any time, which would look like a failure.
            .max_idle_connections(0)
            .user_agent(concat!("watersic/", env!("CARGO_PKG_VERSION")));
        let timeouts = [variables::timeout("HF_HUB_ETAG_TIMEOUT")?, variables::timeout("HF_HUB_DOWNLOAD_TIMEOUT")?];
        Ok(Self { agent: config.build().into(), endpoint, origin, id: id.into(), token: variables::token()?, timeouts })
    }

    pub fn list(&self, revision: &str) -> Result<Listing, Failure> {
        let revision = utf8_percent_encode(revision, RESERVED);
        let url = format!("{}/api/models/{}/revision/{revision}", self.endpoint, self.id);
        let (host, response) = self.follow(&Method::GET, &url, None, self.timeouts[0], &mut |_| false)?;
        let body = response.into_body().into_with_config().limit(MOST_LISTING_BYTES).read_to_vec();
        let body = body.map_err(|cause| Failure::of_connection(&host, cause))?;
        let unreadable = |cause| error!(Corrupt, "what {host} answered is not a list of a model's files ({cause})");
        Ok(serde_json::from_slice(&body).map_err(unreadable)?)
    }

    /// Asks for the file's first byte, and then for its headers alone if that did not tell all. An empty file has no
    /// first byte, and mirrors differ in which of the two they answer in full.
    pub fn describe(&self, commit: &str, name: &str) -> Result<Description, Failure> {
        let (url, mut tag, mut size) = (self.file_url(commit, name), None, None);
        let mut host = String::new();
        for (method, range) in [(Method::GET, Some("bytes=0-0")), (Method::HEAD, None)] {
            (host, _) = self.follow(&method, &url, range, self.timeouts[0], &mut |response| {
                tag = tag.take().or_else(|| file_tag(response));
                size = size.or_else(|| file_size(response));
                tag.is_some() && size.is_some()
            })?;
            if tag.is_some() && size.is_some() {
                break;
            }
        }
        let is_file_name = |tag: &String| {
            tag.starts_with(|first| first != '.')
                && tag.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.=+:".contains(&byte))
        };
        let described = tag.filter(is_file_name).zip(size).map(|(tag, size)| Description { tag, size });
        Ok(described.ok_or_else(|| error!(Corrupt, "{host} gave no usable ETag and size: check HF_ENDPOINT"))?)
    }

    /// Asks for the file from `start` on. A server may give all of it instead.
    pub fn open(&self, commit: &str, name: &str, start: u64) -> Result<Stream, Failure> {
        let (url, range) = (self.file_url(commit, name), (start > 0).then(|| format!("bytes={start}-")));
        let (host, response) = self.follow(&Method::GET, &url, range.as_deref(), self.timeouts[1], &mut |_| false)?;
        let first = || header(&response, "content-range")?.strip_prefix("bytes ")?.split('-').next()?.parse().ok();
        let start = match response.status() {
            StatusCode::RANGE_NOT_SATISFIABLE if start > 0 => return self.open(commit, name, 0),
            StatusCode::PARTIAL_CONTENT => first().filter(|&first| first <= start),
            _ => Some(0),
        };
        let start = start.ok_or_else(|| Failure::passing(error!(Io, "{host} sent another part than was asked for")))?;
        Ok(Stream { start, host, body: Box::new(response.into_body().into_reader()) })
    }

    fn file_url(&self, commit: &str, name: &str) -> String {
        let parts: Vec<_> = name.split('/').map(|part| utf8_percent_encode(part, RESERVED).to_string()).collect();
        format!("{}/{}/resolve/{commit}/{}", self.endpoint, self.id, parts.join("/"))
    }

    /// The last host and its answer. `suffices` sees each success or redirect, and can stop at a redirect.
    fn follow(
        &self,
        method: &Method,
        url: &str,
        range: Option<&str>,
        timeout: Duration,
        suffices: &mut dyn FnMut(&Response) -> bool,
    ) -> Result<(String, Response), Failure> {
        let mut url = url.to_owned();
        for _ in 0..=MOST_REDIRECTS {
            // A signed URL is a secret, so messages name only its host.
            let parsed = url.parse().ok().and_then(|parsed| Some((Origin::of(&parsed)?, parsed)));
            let (origin, parsed) = parsed.ok_or_else(|| error!(Io, "the hub redirected to what is not a URL"))?;
            let token = self.token.as_ref().filter(|_| origin == self.origin);
            let mut request = Request::builder().method(method).uri(&parsed).header("accept-encoding", "identity");
            if let Some(token) = token {
                request = request.header("authorization", format!("Bearer {token}"));
            }
            if let Some(range) = range {
                request = request.header("range", range);
            }
            let response = self.send(request, proxy(&parsed, &origin), timeout);
            let response = response.map_err(|cause| Failure::of_connection(&origin.host, cause))?;

            let status = response.status();
            if status == StatusCode::RANGE_NOT_SATISFIABLE && range.is_some() {
                return Ok((origin.host, response));
            }
            let location = header(&response, "location").filter(|_| status.is_redirection());
            if location.is_none() && !status.is_success() {
                let sent_token = (origin == self.origin).then_some(token.is_some());
                return Err(Failure::of_status(&origin.host, &response, sent_token));
            }
            match (suffices(&response), location) {
                (false, Some(location)) => url = join(&parsed, location),
                _ => return Ok((origin.host, response)),
            }
        }
        Err(error!(Io, "the hub redirected more than {MOST_REDIRECTS} times").into())
    }

    fn send(
        &self,
        request: ureq::http::request::Builder,
        proxy: Option<Proxy>,
        timeout: Duration,
    ) -> Result<Response, ureq::Error> {
        let (config, timeout) = (self.agent.configure_request(request.body(())?), Some(timeout));
        let config = config.timeout_resolve(timeout).timeout_connect(timeout);
        self.agent.run(config.timeout_per_read(timeout).timeout_per_write(timeout).proxy(proxy).build())
    }
}

/// Those of `SSL_CERT_FILE` and `SSL_CERT_DIR`, or else the system's. Where there are none, Mozilla's are built in.
fn authorities() -> Result<RootCerts> {
    let found = rustls_native_certs::load_native_certs();
    if found.certs.is_empty() {
        let named = variables::first(&["SSL_CERT_FILE"]);
        let path = named.as_deref().unwrap_or_default();
        ensure!(named.is_none(), Io, "SSL_CERT_FILE names {path}, from which no PEM certificate can be read");
        return Ok(RootCerts::WebPki);
    }
    Ok(found.certs.iter().map(|certificate| Certificate::from_der(certificate).to_owned()).into())
}

/// ureq by itself would take the first proxy that is set, whatever scheme it is for.
fn proxy(url: &Uri, origin: &Origin) -> Option<Proxy> {
    Proxy::try_from_env().filter(|any| !any.is_no_proxy(url))?;
    let own = if origin.is_secure { ["https_proxy", "HTTPS_PROXY"] } else { ["http_proxy", "HTTP_PROXY"] };
    Proxy::new(&variables::first(&[own, ["all_proxy", "ALL_PROXY"]].concat())?).ok()
}

/// A redirect to the store of large files comes with their hash, and that is taken before the store's own tag.
fn file_tag(response: &Response) -> Option<String> {
    let is_of_file = response.status().is_success() || header(response, "x-repo-commit").is_some();
    let tag = header(response, "x-linked-etag").or(header(response, "etag").filter(|_| is_of_file))?;
    Some(tag.trim_start_matches("W/").trim_matches('"').into())
}

/// The size of the whole file, if this answer tells it.
fn file_size(response: &Response) -> Option<u64> {
    let own = match response.status() {
        StatusCode::OK => header(response, "content-length"),
        StatusCode::PARTIAL_CONTENT => header(response, "content-range").and_then(|range| range.rsplit('/').next()),
        _ => None,
    };
    header(response, "x-linked-size").or(own)?.parse().ok()
}

/// Where a redirect from `base` leads.
fn join(base: &Uri, location: &str) -> String {
    let scheme = base.scheme_str().unwrap_or_default();
    let authority = base.authority().map_or("", |authority| authority.as_str());
    let is_absolute = location.split_once("://").is_some_and(|(scheme, _)| scheme.chars().all(char::is_alphabetic));
    if is_absolute {
        location.into()
    } else if location.starts_with("//") {
        format!("{scheme}:{location}")
    } else if location.starts_with('/') {
        format!("{scheme}://{authority}{location}")
    } else {
        let (folder, _) = base.path().rsplit_once('/').unwrap_or_default();
        format!("{scheme}://{authority}{folder}/{location}")
    }
}
