//! Tells the program and the web hook of `[notify]` how an automatic run has gone.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::Context;
use arcd_parmlib::messages::NOT_NOTIFIED;
use arcd_parmlib::quote::printable;
use arcd_parmlib::request::{Automatic, Work};
use arcd_proto::code;
use serde_json::{Value, json};

use crate::archive::exits;
use crate::functions::windows;
use crate::queue::job::Task;

const PATIENCE: Duration = Duration::from_secs(10);
const ATTEMPTS: u32 = 3;

pub fn of_run(task: Task<'_>) {
    let (hsm, report) = (task.hsm, task.report());
    let (Some(notify), Work::Automatic(work)) = (&hsm.site.description.notify, &task.job.work)
    else {
        return;
    };
    let (totals, is_cut_short) = (report.totals(), task.job.cut_short.load(Relaxed));
    let code = report.code().max(if is_cut_short { code::WARNING } else { code::DONE });
    let is_idle = matches!(work, Automatic::Relief { .. }) && totals.done == 0;
    if !task.job.memory.has_run.load(Relaxed)
        || (code == code::DONE && (notify.only_failures || is_idle))
    {
        return;
    }
    let outcome = match code {
        code::DONE => "ok",
        code::WARNING => "warning",
        _ => "failed",
    };
    let (function, subject) = (windows::claim(work).0, task.job.subject());
    let snapshots: Vec<_> =
        task.job.memory.snapshots.lock().iter().map(|own| own.id.to_string()).collect();
    let event = json!({
        "text": format!("arcd: {function} of {subject}: {outcome}, {} done, {} failed", totals.done, totals.failed),
        "function": function,
        "subject": subject,
        "host": hsm.host.as_str(),
        "time": hsm.local(hsm.now()).timestamp().to_string(),
        "outcome": outcome,
        "code": code,
        "interrupted": is_cut_short,
        "done": totals.done,
        "skipped": totals.skipped,
        "failed": totals.failed,
        "bytes": totals.bytes,
        "stored_bytes": totals.stored_bytes,
        "error": report.fault(),
        "snapshots": snapshots,
    });
    let ran = notify
        .run
        .as_ref()
        .map(|program| exits::run_to_its_end(hsm, program, &event).context("its program failed"));
    let posted = notify.url.as_ref().map(|url| {
        post(&url.replace("{code}", &code.to_string()), &event).context("its web hook failed")
    });
    let fault = [ran, posted]
        .into_iter()
        .flatten()
        .find_map(Result::err)
        .map(|why| printable(format!("{why:#}").as_bytes()));
    fault.iter().for_each(|why| {
        tracing::error!("{NOT_NOTIFIED} nobody has been told of {function}: {why}");
    });
    *hsm.signals.unnotified.lock() = fault;
}

/// The URL may hold a secret, so no error shows it.
fn post(url: &str, event: &Value) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let client = reqwest::Client::builder()
        .timeout(PATIENCE)
        .user_agent(concat!("arcd/", env!("CARGO_PKG_VERSION")))
        .build()?;
    let mut attempt = 1;
    loop {
        let request =
            client.post(url).header("content-type", "application/json").body(event.to_string());
        match runtime.block_on(async { request.send().await?.error_for_status() }) {
            Err(error)
                if attempt < ATTEMPTS
                    && error.status().is_none_or(|status| status.is_server_error()) =>
            {
                std::thread::sleep(Duration::from_millis(200) * attempt);
                attempt += 1;
            }
            outcome => return Ok(outcome.map(drop).map_err(reqwest::Error::without_url)?),
        }
    }
}
