//! Why a request failed, and how long to wait before another.

use std::time::Duration;
use std::{io, thread};

use ureq::http::{Response, StatusCode};

use crate::error::error;
use crate::model::Event;
use crate::{Error, Result};

/// As in Python's client: five more tries, after waits that double from 1 to 8 seconds.
const RETRIES: u32 = 5;
const LONGEST_BACKOFF_SECONDS: u64 = 8;
/// The hub counts requests in windows of five minutes. A wait far beyond that is for the user to decide on.
const LONGEST_WAIT_SECONDS: u64 = 600;

pub struct Failure {
    pub error: Error,
    pub retry: Retry,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Retry {
    Never,
    Soon,
    /// After this many seconds, as the server has asked.
    After(u64),
    /// The try brought new bytes, so the count of tries starts again.
    Afresh,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self { error, retry: Retry::Never }
    }
}

impl Failure {
    pub fn passing(error: Error) -> Self {
        Self { error, retry: Retry::Soon }
    }

    pub fn of_connection(host: &str, cause: ureq::Error) -> Self {
        let tls = match &cause {
            ureq::Error::Rustls(cause) => Some(cause),
            ureq::Error::Io(cause) => cause.get_ref().and_then(|inner| inner.downcast_ref()),
            _ => None,
        };
        if let Some(cause @ rustls::Error::InvalidCertificate(_)) = tls {
            let advice = "if a private authority signed it, name that authority's certificate in SSL_CERT_FILE";
            return error!(Io, "the certificate of {host} is not trusted ({cause}): {advice}").into();
        }
        let is_timeout = matches!(&cause, ureq::Error::Timeout(_))
            || matches!(&cause, ureq::Error::Io(cause) if cause.kind() == io::ErrorKind::TimedOut);
        if is_timeout {
            let advice = "HF_HUB_ETAG_TIMEOUT and HF_HUB_DOWNLOAD_TIMEOUT set how long to wait";
            return Self::passing(error!(Io, "the connection to {host} timed out ({advice})"));
        }
        let is_lasting = matches!(cause, ureq::Error::BadUri(_) | ureq::Error::Http(_) | ureq::Error::InvalidProxyUrl);
        let error = error!(Io, "the connection to {host} failed ({cause})");
        if is_lasting { error.into() } else { Self::passing(error) }
    }

    /// `sent_token` is `None` for a host other than the hub, where a token would be of no help.
    pub fn of_status<T>(host: &str, response: &Response<T>, sent_token: Option<bool>) -> Self {
        let status = response.status();
        let advice = match (status.as_u16(), header(response, "x-error-code").unwrap_or_default(), sent_token) {
            (_, "GatedRepo", Some(false)) => ": the model is gated, so ask for access on its page and set HF_TOKEN",
            (_, "GatedRepo", _) => ": the model is gated, so ask for access on its page",
            (_, "RevisionNotFound", _) => ": there is no such revision",
            (_, "EntryNotFound", _) => ": there is no such file",
            (401 | 403 | 404, _, Some(true)) => ": check the name, and that HF_TOKEN is valid and may read it",
            (401 | 403 | 404, _, Some(false)) => ": check the name, and set HF_TOKEN if it is private or gated",
            (429, _, Some(false)) => ": this is its rate limit, which is higher with HF_TOKEN",
            (429, ..) => ": this is its rate limit",
            _ => "",
        };
        let detail = header(response, "x-error-message").map_or(String::new(), |detail| format!(" ({detail:.300})"));
        let error = error!(Io, "{host} answered {status}{detail}{advice}");
        if !matches!(status.as_u16(), 408 | 429 | 500 | 502..=504) {
            return error.into();
        }
        match requested_wait(response) {
            Some(seconds) if seconds > LONGEST_WAIT_SECONDS => error!(Io, "{error}; try again in {seconds} s").into(),
            wait => Self { error, retry: wait.map_or(Retry::Soon, Retry::After) },
        }
    }
}

pub fn header<'a, T>(response: &'a Response<T>, name: &str) -> Option<&'a str> {
    response.headers().get(name)?.to_str().ok()
}

/// The seconds in the hub's `RateLimit: "api";r=0;t=55`, or else in `Retry-After`.
fn requested_wait<T>(response: &Response<T>) -> Option<u64> {
    let field = |name: &str| {
        let fields = header(response, "ratelimit")?.split(';');
        fields.filter_map(|field| field.trim().strip_prefix(name)).find_map(|number| number.parse::<u64>().ok())
    };
    let is_used_up = response.status() == StatusCode::TOO_MANY_REQUESTS && field("r=") == Some(0);
    let until_reset = field("t=").filter(|_| is_used_up).map(|seconds| seconds.saturating_add(1));
    until_reset.or_else(|| header(response, "retry-after")?.trim().parse().ok())
}

/// Repeats `attempt` while its failure may pass, with a warning before each wait.
pub fn with_retries<T>(
    notify: &mut dyn FnMut(Event),
    mut attempt: impl FnMut(&mut dyn FnMut(Event)) -> Result<T, Failure>,
) -> Result<T> {
    let mut retries = 0;
    loop {
        let Failure { error, retry } = match attempt(notify) {
            Ok(done) => return Ok(done),
            Err(failure) => failure,
        };
        if retry == Retry::Afresh {
            retries = 0;
        }
        let seconds = match retry {
            Retry::Never => return Err(error),
            _ if retries == RETRIES => return Err(error.about(format_args!("after {} tries", RETRIES + 1))),
            Retry::After(seconds) => seconds,
            Retry::Soon | Retry::Afresh => LONGEST_BACKOFF_SECONDS.min(1 << retries),
        };
        notify(Event::warning(format!("{error}; trying again in {seconds} s")));
        thread::sleep(Duration::from_secs(seconds));
        retries += 1;
    }
}
