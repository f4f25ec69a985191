//! MIGRATE with CONVERT, MOVE or TRANSITION: data sets change their volume or their classes, and stay resident.

use arcd_parmlib::request::{Manage, Relocation, Selection};

use super::primary::Manager;
use crate::archive::assessment::{self, Assessor};
use crate::archive::catalog::{placement, records};
use crate::foundation::failure::{Cause, Result};
use crate::primary::scope::Scope;
use crate::primary::walk::{Step, Walk};
use crate::queue::job::Task;

pub fn run<'a>(task: Task<'a>, selection: &'a Selection, how: &Relocation) {
    for scope in task.scopes(selection) {
        relocate(task, &scope, how).unwrap_or_else(|failure| task.fail(&scope.name, &failure));
    }
}

fn relocate(task: Task<'_>, scope: &Scope, how: &Relocation) -> Result<()> {
    let (hsm, config, volume) = (task.hsm, task.hsm.config(), scope.volume.clone());
    let refusal = match how {
        Relocation::Transition if config.sms.routines.is_empty() => {
            Some("there is no ACS routine to choose its classes".into())
        }
        Relocation::Convert(_) | Relocation::Move if !volume.holds_data_sets => {
            Some("only a data set can change its volume; move a file with mv".into())
        }
        Relocation::Convert(Some(to)) if !hsm.volumes().primary(to)?.holds_data_sets => {
            Some(format!("{to} is no datasets volume"))
        }
        _ => None,
    };
    refusal.map_or(Ok(()), |why| Err(Cause::NotEligible.because(why)))?;
    if volume.holds_data_sets {
        records::pick_up(hsm, &volume)?;
    }
    let (assessor, request) = (Assessor::complete(hsm, &config, &volume, None)?, Manage::default());
    let manager = Manager::new(task, &request, assessor, scope.clone());
    for step in Walk::new(scope, task.caller()).take_while(|_| !task.must_stop()) {
        let found = match step {
            Step::DataSet(found) if assessment::holds_data(&found) => found,
            Step::DataSet(found) => {
                task.pass_over(
                    &found.name,
                    scope.mention(&found.name),
                    &Cause::Already.because("it is not on its volume; RECALL it"),
                );
                continue;
            }
            Step::Failed(name, failure) => {
                task.fail(&name, &failure);
                continue;
            }
            _ => continue,
        };
        let one = || {
            let assessed = manager.assessor.resident(&found)?;
            let to = match how {
                Relocation::Transition => {
                    let unchanged = Cause::Unchanged.because("the routines leave it as it is");
                    let has_changed = manager.transition(std::slice::from_ref(&found.name.path))?;
                    return Ok(if has_changed {
                        task.report().count_done(0, 0);
                    } else {
                        task.skip_with(&found.name, arcd_proto::v1::Severity::Note, &unchanged);
                    });
                }
                Relocation::Convert(to) => to.clone().unwrap_or_else(|| volume.volser.clone()),
                Relocation::Move => {
                    placement::elsewhere(hsm, &config, &volume.volser, assessed.measure.size)?
                }
            };
            manager.relocate(&found, to, assessed.last_used)
        };
        one().unwrap_or_else(|failure| task.fail(&found.name, &failure));
    }
    Ok(())
}
