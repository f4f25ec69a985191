//! REPORT.

use super::{Result, needs, output, selection};
use crate::operands::Operand;
use crate::report::{Action, Grouping, Reporting, Topic};
use crate::request::{Request, Selection};

pub(super) fn report(command: &Operand) -> Result<Request> {
    let statistics = |volumes| Topic::Statistics {
        volumes,
        summary: command.has("SUMMARY"),
        delete: command.has("DELETE"),
    };
    let grouping = |space: &Operand| {
        let named =
            [("CLASS", Grouping::Class), ("TIER", Grouping::Tier), ("OWNER", Grouping::Owner)];
        named
            .into_iter()
            .find(|(name, _)| space.is(name))
            .map_or(Grouping::Qualifier, |(_, grouping)| grouping)
    };
    let thrashing = |given: Vec<u32>| Topic::Thrashing {
        times: given.first().copied().unwrap_or(3),
        days: given.get(1).copied().unwrap_or(7),
    };
    let topic =
        command.children.iter().find(|child| child.keyword.group.as_deref() == Some("what"));
    let topic = match topic
        .and_then(|topic| command.get(topic.name()))
        .map(|topic| (topic.name(), topic))
    {
        Some(("VOLUMES", volumes)) => statistics(Some(volumes.all())),
        Some(("HISTORY", _)) => Topic::History,
        Some(("ERRORS", _)) => Topic::Errors,
        Some(("THRASHING", limits)) => thrashing(limits.all()),
        Some(("AGE", _)) => Topic::Age,
        Some(("RECALLS", _)) => Topic::Recalls,
        Some(("SPACE", space)) => Topic::Space(grouping(space)),
        Some(("UNPROTECTED", _)) => Topic::Unprotected,
        Some(("INVENTORY", format)) => Topic::Inventory { csv: format.is("CSV") },
        _ => statistics(None),
    };
    let selection = Selection { recurse: true, ..selection(command) };
    if matches!(topic, Topic::Statistics { .. }) && !selection.targets.is_empty() {
        return Err(needs(command, "HISTORY or another report that goes by names"));
    }
    let mut reporting = Reporting { topic, selection, from: None, to: None, actions: None };
    if matches!(reporting.topic, Topic::Recalls) {
        (reporting.from, reporting.to) = (command.date("FROMDATE"), command.date("TODATE"));
    }
    if matches!(reporting.topic, Topic::Statistics { .. } | Topic::History | Topic::Errors) {
        command.has("NOFUNCTION");
        (reporting.from, reporting.to) = (command.date("FROMDATE"), command.date("TODATE"));
        reporting.actions = command
            .get("FUNCTION")
            .map(|functions| functions.children.iter().flat_map(actions).collect());
    }
    Ok(Request::Report(reporting, output(command)?))
}

fn actions(function: &Operand) -> Vec<Action> {
    function.use_all();
    let rules_out = |action: Action| {
        let (words, value): (&[&str], _) = match action {
            Action::MigrateToLevel1 => (&["FROMMIGRATIONLEVEL1", "TOMIGRATIONLEVEL2"], ""),
            Action::MigrateOnward => (&["FROMPRIMARY", "TOMIGRATIONLEVEL1"], ""),
            Action::MigrateToLevel2 => (&["FROMMIGRATIONLEVEL1", "TOMIGRATIONLEVEL1"], ""),
            Action::RecallFromLevel1 => (&["FROMMIGRATIONLEVEL2"], ""),
            Action::RecallFromLevel2 => (&["FROMMIGRATIONLEVEL1"], ""),
            Action::RecycleBackup => (&[], "MIGRATION"),
            Action::RecycleLevel2 => (&[], "BACKUP"),
            _ => (&[], ""),
        };
        function.is(value) || words.iter().any(|word| function.has(word))
    };
    let own = Action::ALL.into_iter().filter(|(action, name, _)| {
        *name == function.name() || (*action == Action::Spill && function.name() == "SPILL")
    });
    // A choice that nothing fits must not come to mean all.
    own.map(|(action, ..)| action)
        .filter(|action| !rules_out(*action))
        .chain([Action::Start])
        .collect()
}
