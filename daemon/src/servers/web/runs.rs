//! The commands that users have given through the console, kept so that a page can follow each.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use arcd_parmlib::config::Function;
use arcd_storage::clock::Moment;
use axum::http::StatusCode;
use parking_lot::Mutex;

use super::line::{Line, Started, Transcript};
use super::params::Link;
use super::sessions;
use super::visit::{Trouble, Visit};
use crate::foundation::report::Report;

/// Of more than these, the oldest that has ended is forgotten.
const MOST_PER_USER: usize = 20;
/// How long an answer waits for a command, so that a short one is shown ended at once.
const PATIENCE: Duration = Duration::from_secs(1);

/// For so long after its end, a preview can be carried out.
const PREVIEW_SECONDS: i64 = 15 * 60;

pub struct Run {
    pub id: String,
    /// What it does, in the user's words.
    pub title: String,
    pub line: Line,
    pub began: Moment,
    /// Where the user will want to go afterwards.
    pub back: Link,
    pub report: Arc<Report>,
    pub transcript: Arc<Mutex<Transcript>>,
    /// Set if this is a preview.
    pub sequel: Option<Sequel>,
    ended: Arc<std::sync::OnceLock<Moment>>,
}

/// The command whose effect a preview has shown.
pub struct Sequel {
    pub title: String,
    pub line: Line,
    pub replaces: bool,
    /// The page that shows what it has made.
    pub outcome: Link,
    /// Its page, once it has been given. A second click then only leads there.
    pub given: Mutex<Option<Link>>,
}

#[derive(Default)]
pub struct Runs(Mutex<HashMap<u32, VecDeque<Arc<Run>>>>);

impl Run {
    pub fn link(&self) -> Link {
        Link::to("/result").with("id", &self.id)
    }

    /// Whether a preview is so old that the files may no longer be as it has shown them.
    pub fn is_stale(&self, visit: &Visit<'_>) -> bool {
        self.ended.get().is_some_and(|ended| {
            (visit.call.daemon.now().seconds() - ended.seconds()).abs() > PREVIEW_SECONDS
        })
    }

    pub fn code(&self) -> Option<u32> {
        self.transcript.lock().code
    }
}

impl Runs {
    /// Gives a command as the visitor, and logs it as the other doors do.
    pub fn start(
        &self,
        visit: &Visit<'_>,
        title: String,
        line: Line,
        back: Link,
        sequel: Option<Sequel>,
    ) -> Result<Arc<Run>, Trouble> {
        let call = visit.call;
        if call.daemon.config().holder(Function::Log).is_none() {
            tracing::info!(user = call.caller.login, "{}", line.arguments());
        }
        let Started { report, transcript, listener } = line.start(call)?;
        let ended = Arc::<std::sync::OnceLock<Moment>>::default();
        let (end, clock) = (Arc::clone(&ended), Arc::clone(&call.daemon.clock));
        let listener = tokio::spawn(async move { listener.await.map(|()| end.set(clock.now())) });
        let run = Arc::new(Run {
            id: sessions::secret(),
            title,
            line,
            began: call.daemon.now(),
            back,
            report,
            transcript,
            sequel,
            ended,
        });
        let mut all = self.0.lock();
        let own = all.entry(call.caller.uid).or_default();
        own.push_front(Arc::clone(&run));
        while own.len() > MOST_PER_USER
            && let Some(old) = own.iter().skip(1).rposition(|run| run.code().is_some())
        {
            own.remove(old + 1);
        }
        drop(all);
        let _ = tokio::runtime::Handle::current()
            .block_on(async { tokio::time::timeout(PATIENCE, listener).await });
        Ok(run)
    }

    /// Refuses further work for the queue while the visitor has too much there. CANCEL must still pass.
    pub fn check_room(&self, visit: &Visit<'_>) -> Result<(), Trouble> {
        if self.of(visit).iter().filter(|run| run.code().is_none()).count() < MOST_PER_USER {
            return Ok(());
        }
        let text = format!(
            "{MOST_PER_USER} of your requests have not ended yet; wait for them, or cancel some in the queue"
        );
        Err(Trouble::new(StatusCode::TOO_MANY_REQUESTS, text))
    }

    /// The visitor's own, the newest first.
    pub fn of(&self, visit: &Visit<'_>) -> Vec<Arc<Run>> {
        self.0.lock().get(&visit.call.caller.uid).into_iter().flatten().cloned().collect()
    }

    /// The one that the request names.
    pub fn named(&self, visit: &Visit<'_>) -> Result<Arc<Run>, Trouble> {
        let found =
            self.of(visit).into_iter().find(|run| Some(run.id.as_str()) == visit.params.text("id"));
        found.ok_or_else(|| {
            Trouble::new(
                StatusCode::NOT_FOUND,
                "that result is no longer kept; the daemon's log has its warnings and errors",
            )
        })
    }
}
