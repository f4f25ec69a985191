//! Backups of the control data sets to a medium, together with the site's configuration.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use arcd_parmlib::messages;
use arcd_parmlib::report::Action;
use arcd_parmlib::request::BackupTarget;
use arcd_storage::disk;

use crate::archive::ledger::{Image, ImageKind, Setting};
use crate::archive::media::Pool;
use crate::archive::{exits, images};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::name::Name;
use crate::foundation::report::Mention;
use crate::foundation::site::DESCRIPTION_FILE;
use crate::foundation::site::exits::Exit;
use crate::functions::imaging::{self, Item, Outlet};
use crate::functions::{Failure, make_room};
use crate::primary::dir::{Dir, shown};
use crate::primary::walk::Found;
use crate::queue::hsm::Hsm;
use crate::queue::job::Task;

/// The volume under which the site's own files are listed.
const SITE: &str = "SITE";

/// Backs them up in a window that does other work too, so that a failure counts as this one's.
pub fn automatic(task: Task<'_>) -> Result<()> {
    let task = task.counting(Action::ControlBackup, 0);
    let name = Name {
        volser: SITE.parse().map_err(|why| Cause::Io.because(format!("{why}")))?,
        path: b"cds".into(),
    };
    Ok(back_up(task, None).unwrap_or_else(|failure| task.fail(&name, &failure)))
}

pub fn back_up(task: Task<'_>, target: Option<&BackupTarget>) -> Result<()> {
    let (hsm, config) = (task.hsm, task.hsm.config());
    if task.is_debugging() {
        return Ok(());
    }
    let (_series, (usual, unit)) =
        (images::lock(hsm, SITE), config.settings.control_backup_target());
    task.report().info(messages::CDS_BACKUP_STARTING, "CDS BACKUP STARTING");
    let outlet = Outlet {
        pool: Pool::for_images(&config, Some(target.unwrap_or(&usual)), "*CDS", unit),
        codec: None,
        stack: 1,
        make_room,
    };
    let earlier = hsm.ledger.images(|image| image.kind == ImageKind::Control)?;
    let mut paths = vec![hsm.ledger.store().back_up()?, hsm.site.root.join(DESCRIPTION_FILE)];
    paths.extend(
        disk::list_directory(&hsm.site.parmlib())?.into_iter().filter(|path| path.is_file()),
    );
    let image = Image {
        number: images::next_number(&earlier),
        ..imaging::begin(task, ImageKind::Control, SITE)
    };
    let image = imaging::make(task.counting(Action::Other, 0), &image, &outlet, |imager| {
        paths.iter().try_for_each(|path| imager.add(find(hsm, path)?)).map(|()| Setting::default())
    })?;
    // Only a backup that has been read back may roll another off.
    let checked = imaging::verify(hsm, &image).and_then(|()| match image.tally.data_sets {
        files if files == paths.len() as u64 => Ok(()),
        _ => Err(Cause::Io.because("a file of the site could not be read")),
    });
    if let Err(failure) = checked {
        return crate::archive::destroy::image(hsm, &image, true).and(Err(failure));
    }
    super::announce(task, &image)?;
    task.record(SITE, b"cds", Ok((image.tally.bytes, 0)));
    let surplus = earlier.iter().skip(config.settings.control_backups_kept().saturating_sub(1));
    surplus.into_iter().try_for_each(|old| imaging::retire(task, old, true))?;
    exits::call(
        hsm,
        Exit::ControlBackup,
        || serde_json::json!({"version": image.number, "bytes": image.tally.bytes}),
    );
    Ok(task.report().info(messages::CDS_BACKUP_ENDED, "CDS BACKUP ENDING, STATUS=SUCCESSFUL"))
}

/// A file of the site, which may lie elsewhere behind a link.
fn find(hsm: &Hsm, path: &Path) -> Result<Item> {
    let missing = || Cause::NotFound.because(format!("{} is missing", shown(path)));
    let real = path.canonicalize().map_err(|_| missing())?;
    let dir = Dir::open_root(real.parent().ok_or_else(missing)?, false)?;
    let name_of = |within: &Path| {
        let volser = SITE.parse().map_err(|_| missing())?;
        Ok::<_, Failure>(Name { volser, path: within.as_os_str().as_bytes().into() })
    };
    let within = path.strip_prefix(&hsm.site.root).map_err(|_| missing())?;
    let name = name_of(&within.with_file_name(real.file_name().ok_or_else(missing)?))?;
    let found = Found { status: dir.look_up(name.leaf())?.ok_or_else(missing)?, dir, name };
    Ok(Item { alias: Some(name_of(within)?), ..Item::new(found, Mention::Quiet, true) })
}
