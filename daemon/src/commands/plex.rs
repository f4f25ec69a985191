//! QUERY IMAGE and COMMONQUEUE, and LIST HOST.

use std::collections::BTreeMap;

use arcd_parmlib::config::{Config, Function};
use arcd_parmlib::messages::{self, COMMON_QUEUE, COMMON_QUEUE_REQUEST, HOST};
use arcd_parmlib::names::HostId;
use arcd_parmlib::quote::printable;
use arcd_storage::cds::postgres::{Peer, Standing};

use super::Call;
use crate::archive::hosts::News;
use crate::background::Daemon;
use crate::foundation::failure::{Cause, Result};
use crate::foundation::report::Row;
use crate::queue::shared_requests;

fn host_row(peer: &Peer, is_this_one: bool) -> Row {
    let News { version, plex, roles, queue, selects, mounted, running, waiting, .. } =
        News::of(peer);
    let state = ["UP", "LOST", "STOPPED"][peer.standing as usize];
    let roles: Vec<_> =
        roles.iter().filter(|_| peer.standing == Standing::Up).map(|role| role.name()).collect();
    let (roles, mounted) = (roles.join(","), mounted.join(","));
    let line = format!(
        "{HOST} HOST={} PLEX={plex} STATE={state} ROLES={roles} QUEUE={} RUNNING={running} WAITING={waiting} MOUNTED={mounted}",
        peer.host,
        queue.as_deref().unwrap_or_default()
    );
    let row = Row::new("host")
        .line(printable(line.as_bytes()))
        .field("host", peer.host.as_str())
        .field("this", is_this_one)
        .field("plex", plex)
        .field("state", state);
    row.field("version", version)
        .field("roles", roles)
        .field("queue", queue)
        .field("selects", selects)
        .field("running", running)
        .field("waiting", waiting)
        .field("mounted", mounted)
}

pub fn hosts(daemon: &Daemon) -> Result<Vec<Row>> {
    let Some(member) = daemon.membership() else {
        let roles = vec![crate::archive::hosts::Role::Primary, crate::archive::hosts::Role::Ssm];
        let news = serde_json::to_string(&News { roles, ..shared_requests::news(daemon) })
            .unwrap_or_default();
        return Ok(vec![host_row(
            &Peer { run: daemon.run, host: daemon.host.to_string(), standing: Standing::Up, news },
            true,
        )]);
    };
    member.check()?;
    Ok(member.peers().iter().map(|peer| host_row(peer, peer.run == daemon.run)).collect())
}

pub fn common_queue(daemon: &Daemon) -> Result<Vec<Row>> {
    let (config, peers) =
        (daemon.config(), daemon.membership().map(|member| member.peers()).unwrap_or_default());
    let mut counts = BTreeMap::<_, u64>::new();
    let mut rows = Vec::new();
    for (number, request) in shared_requests::stored(daemon)? {
        let Some(common) = request.common else { continue };
        let host =
            peers.iter().find(|peer| Some(peer.run) == request.run).map(|peer| peer.host.clone());
        *counts.entry(host.is_some()).or_default() += 1;
        let line = format!(
            "{COMMON_QUEUE_REQUEST} REQUEST {number:08} QUEUE={} WAIT={} TAPE={} HOST={}",
            common.queue,
            crate::foundation::report::yes_no(common.waited_for),
            common.tape.as_deref().unwrap_or("*NONE*"),
            host.as_deref().unwrap_or("*NONE*")
        );
        rows.push(
            Row::new("common_request")
                .line(line)
                .field("request", number)
                .field("queue", common.queue)
                .field("wait", common.waited_for)
                .field("tape", common.tape)
                .field("host", host),
        );
    }
    let (queue, [waiting, selected]) = (
        daemon.membership().and(config.settings.common_queue()),
        [false, true].map(|key| counts.get(&key).copied().unwrap_or(0)),
    );
    let [placement, selection] = [Function::Placement, Function::Selection]
        .map(|function| if config.holder(function).is_some() { "HELD" } else { "NOT HELD" });
    let line = format!(
        "{COMMON_QUEUE} COMMON RECALL QUEUE={} PLACEMENT={placement} SELECTION={selection} WAITING={waiting} SELECTED={selected}",
        queue.as_deref().unwrap_or("*UNCONNECTED*")
    );
    rows.insert(
        0,
        Row::new("common_queue")
            .line(line)
            .field("queue", queue)
            .field("waiting", waiting)
            .field("selected", selected),
    );
    Ok(rows)
}

/// Shows a host with its locks. `reset` forgets one that has stopped, so that its roles are free.
pub fn list_host(call: Call<'_>, host: &HostId, reset: bool) -> Result<()> {
    let member = call
        .daemon
        .membership()
        .ok_or_else(|| Cause::NotFound.because("this site has no [plex]"))?;
    let peer = member.peers().into_iter().rfind(|peer| peer.host == host.as_str());
    let peer =
        peer.ok_or_else(|| Cause::NotFound.because(format!("the plex knows of no host {host}")))?;
    let locks = member.locks_of(peer.run)?.len() as u64;
    call.report.row(
        host_row(&peer, peer.run == call.daemon.run)
            .line(format!("  LOCKS={locks}"))
            .field("locks", locks),
    );
    match peer.standing {
        _ if !reset => Ok(()),
        Standing::Stopped => Ok(member.bury(peer.run).map(|()| {
            call.report.info(messages::COMMAND_DONE, format!("HOST={host} IS FORGOTTEN"));
        })?),
        _ => Err(Cause::InUse
            .because("only a host that has stopped can be reset; a lost one is by itself")),
    }
}

/// What to say of settings that can have no effect, since there is no other host.
pub fn idle_settings(daemon: &Daemon, config: &Config) -> Option<&'static str> {
    let is_set =
        config.settings.common_queue().is_some() || config.settings.promotes().contains(&true);
    (is_set && daemon.membership().is_none())
        .then_some("COMMONQUEUE and PROMOTE have no effect until arcd.toml has a [plex]")
}
