//! Warns of the mounts and links that a backup, dump or aggregate leaves out.

use arcd_parmlib::messages;
use arcd_parmlib::names::Target;
use arcd_parmlib::sms::CommandBackup;
use arcd_proto::v1::Severity;
use arcd_storage::clock::Moment;

use crate::archive::assessment::{Assessor, Measure};
use crate::archive::omissions::{Kind, Omission, at, target_of};
use crate::primary::scope::{self, Scope};
use crate::primary::walk::Step;
use crate::queue::job::Task;

/// Whether the request also names what the link at the start of a scope leads to.
fn is_target_named(task: Task<'_>, step: &Step) -> bool {
    let Step::DataSet(link) = step else { return false };
    let named = task.job.memory.named.get_or_init(|| {
        let volumes = task.hsm.volumes();
        let real = |target: &Target| match target {
            Target::Path(path) => Some(scope::follow_links(&volumes, path.as_path())),
            _ => None,
        };
        task.job.targets().iter().filter_map(real).collect()
    });
    target_of(task.hsm, link)
        .is_some_and(|target| target.ancestors().any(|above| named.contains(above)))
}

/// Warns if a copy leaves something out at this step, and returns what kind of thing. What its class
/// keeps out of backups is left out on purpose.
pub fn report(task: Task<'_>, scope: &Scope, step: &Step) -> Option<Kind> {
    let (hsm, name) = (task.hsm, step.name());
    let Omission { kind, why } = at(hsm, task.caller(), scope, step)?;
    let config = hsm.config();
    let assessor = Assessor::new(hsm, &config, &scope.volume);
    let measure = Measure { files: 1, size: 0, allocated: 0, touched: Moment(0), owner: 0 };
    let rules = assessor.assess(name, measure, None).rules;
    let is_excluded = if task.job.is_volume_level() {
        !rules.backs_up_with_volume()
    } else {
        rules.class.command_backup == CommandBackup::None
    };
    if is_excluded || is_target_named(task, step) {
        return None;
    }
    task.say(name, Severity::Warning, messages::NOT_COVERED, |name| {
        format!("{name} IS NOT COVERED: {why}")
    });
    Some(kind)
}
