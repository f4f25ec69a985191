//! What takes a walk of the volumes to find out. Each is taken by one thread at a time, however many
//! administrators look, and a page shows the last result while the next is made.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arcd_storage::clock::Moment;
use axum::http::StatusCode;
use jiff::civil::Date;
use maud::{Markup, html};
use parking_lot::{Condvar, Mutex};

use super::history::Reading;
use super::line::{Line, Transcript};
use super::params::Link;
use super::parts::{self, Tone};
use super::visit::{Reply, Trouble, Visit, redirect};
use crate::background::Daemon;
use crate::commands::Call;
use crate::commands::browsing::usage::Usages;
use crate::foundation::rights::Caller;

/// A result lasts this many times as long as it took, so that looking takes little of the machine.
const REST_FACTOR: u32 = 20;
/// How long a page waits for a survey that it has begun.
const PATIENCE: Duration = Duration::from_secs(2);
pub const FORECAST_DAYS: u32 = 60;
pub const UNPROTECTED: &str = "report --unprotected";

/// Makes the forecast for so many days.
pub type Forecaster = fn(&Daemon, u32) -> anyhow::Result<Outlook>;

pub struct Outlook {
    /// From today on.
    pub days: Vec<OutlookDay>,
    pub assumptions: Vec<String>,
    pub warnings: Vec<String>,
}

pub struct OutlookDay {
    pub date: Date,
    /// On primary volumes, level 1, level 2, clouds, and in backups.
    pub bytes: [u64; 5],
    pub deleted_files: u64,
}

type Take<T> = Box<dyn Fn(Call<'_>) -> Result<T, Trouble> + Send + Sync>;

pub struct Survey<T> {
    take: Take<T>,
    state: Mutex<State<T>>,
    ended: Condvar,
}

struct State<T> {
    last: Option<(Moment, Result<Arc<T>, Trouble>)>,
    lasts_until: Option<Instant>,
    running_since: Option<Instant>,
}

/// A survey as a page finds it.
pub struct Seen<T> {
    last: Option<(Moment, Result<Arc<T>, Trouble>)>,
    pub is_running: bool,
}

pub struct Surveys {
    pub space: Arc<Survey<Reading>>,
    pub unprotected: Arc<Survey<Transcript>>,
    pub usage: Arc<Survey<Usages>>,
    pub outlook: Arc<Survey<Outlook>>,
}

pub fn as_daemon<T>(daemon: &Arc<Daemon>, work: impl FnOnce(Call<'_>) -> T) -> T {
    work(Call { daemon, caller: &Caller::daemon(), report: &Arc::default() })
}

fn failed(text: impl std::fmt::Display) -> Trouble {
    Trouble::new(StatusCode::INTERNAL_SERVER_ERROR, text)
}

impl<T: Send + Sync + 'static> Survey<T> {
    fn new(take: impl Fn(Call<'_>) -> Result<T, Trouble> + Send + Sync + 'static) -> Arc<Self> {
        let state = Mutex::new(State { last: None, lasts_until: None, running_since: None });
        Arc::new(Self { take: Box::new(take), state, ended: Condvar::new() })
    }

    /// Begins a new survey if the last is old, unless the page has only loaded itself again.
    pub fn begin(self: &Arc<Self>, visit: &Visit<'_>) {
        let (mut state, start) = (self.state.lock(), Instant::now());
        let is_wanted =
            state.last.is_none() || visit.params.bytes(super::guard::UNATTENDED).is_none();
        let is_old = state.lasts_until.is_none_or(|end| end <= start);
        if !(visit.call.caller.is_admin() && is_wanted && is_old && state.running_since.is_none()) {
            return;
        }
        state.running_since = Some(start);
        let (this, daemon, now) =
            (Arc::clone(self), Arc::clone(visit.call.daemon), visit.call.daemon.now());
        tokio::task::spawn_blocking(move || {
            let taken = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
                as_daemon(&daemon, &this.take)
            }));
            let taken = taken.unwrap_or_else(|_| Err(failed("arcd met a bug of its own")));
            let lasts_until = Some(Instant::now() + start.elapsed() * REST_FACTOR);
            *this.state.lock() =
                State { last: Some((now, taken.map(Arc::new))), lasts_until, running_since: None };
            this.ended.notify_all();
        });
    }

    /// The latest result. It is about everyone's files, so nobody but an administrator gets one.
    pub fn see(self: &Arc<Self>, visit: &Visit<'_>) -> Seen<T> {
        self.begin(visit);
        let mut state = self.state.lock();
        if let Some(start) = state.running_since {
            self.ended.wait_until(&mut state, start + PATIENCE);
        }
        Seen {
            last: state.last.clone().filter(|_| visit.call.caller.is_admin()),
            is_running: state.running_since.is_some(),
        }
    }

    fn expire(&self) {
        self.state.lock().lasts_until = None;
    }
}

impl Surveys {
    pub fn new(forecaster: Forecaster) -> Self {
        Self {
            space: Survey::new(Reading::take),
            unprotected: Survey::new(|call| Line::of(UNPROTECTED).ask(call)),
            usage: Survey::new(|call| Ok(Usages::measure(call)?)),
            outlook: Survey::new(move |call| {
                forecaster(call.daemon, FORECAST_DAYS).map_err(|error| failed(format!("{error:#}")))
            }),
        }
    }
}

impl<T> Seen<T> {
    pub fn value(&self) -> Option<&T> {
        self.last.as_ref()?.1.as_deref().ok()
    }

    /// What stands in for a result that is missing.
    pub fn excuse(&self, subject: &str) -> Markup {
        match &self.last {
            Some((_, Ok(_))) => html! {},
            Some((_, Err(trouble))) => {
                parts::notice(Tone::Warn, &format!("{subject} is not known: {}", trouble.text))
            }
            None => parts::notice(
                Tone::Busy,
                &format!("{subject} is being worked out. On a large site that takes a while."),
            ),
        }
    }

    /// Says how old the result is, with a button for a new one.
    pub fn age(&self, visit: &Visit<'_>) -> Markup {
        html! {
            .age {
                @if let Some((time, _)) = &self.last {
                    span.quiet { "Measured " (visit.when(*time)) }
                }
                @if self.is_running { (parts::badge(Tone::Busy, "Measuring")) } @else {
                    ({
                        visit
                            .form(
                                "/measure",
                                &html! {
                                    (parts::hidden("back", visit.here.to_string())) button {
                                    "Measure again" }
                                },
                            )
                    })
                }
            }
        }
    }
}

#[expect(clippy::unnecessary_wraps, reason = "every page has this type")]
pub fn measure_again(visit: &Visit<'_>) -> Reply {
    let Surveys { space, unprotected, usage, outlook } = &visit.console.surveys;
    space.expire();
    unprotected.expire();
    usage.expire();
    outlook.expire();
    Ok(redirect(&Link::given(visit.params.text("back"))))
}
