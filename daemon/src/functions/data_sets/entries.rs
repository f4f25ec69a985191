//! Allocates by a model, and alters, copies and deletes data sets, members and groups as IDCAMS and Zowe do.

use std::sync::Arc;

use arcd_parmlib::acs::Stage;
use arcd_parmlib::dataset::Form;
use arcd_parmlib::encoding::CodePage;
use arcd_parmlib::names::{Dsn, Mask, Reference, Target};
use arcd_parmlib::request::{
    Allocation, Alteration, Deletion, Entries, Expiry, Gdg, Selection, Work,
};
use arcd_proto::v1;
use arcd_storage::container::FileKind;

use super::{groups, members, rename, transfer};
use crate::archive::assessment::Assessor;
use crate::archive::catalog::{self, allocate, generations, records};
use crate::foundation::failure::{Cause, Result};
use crate::foundation::policy::Day;
use crate::foundation::rights::{self, Caller};
use crate::queue::hsm::Hsm;

pub fn allocate(
    hsm: &Arc<Hsm>,
    caller: &Caller,
    reference: &Reference,
    allocation: &Allocation,
    (model, page): (Option<&Dsn>, Option<CodePage>),
) -> Result<v1::DataSet> {
    let (allocation, inherited) = model.map_or_else(
        || Ok((allocation.clone(), None)),
        |model| allocate::like(hsm, caller, model, allocation),
    )?;
    transfer::allocate_in(hsm, caller, reference, &allocation, page.or(inherited))
}

/// Returns the generations that roll off.
pub fn alter(
    hsm: &Arc<Hsm>,
    caller: &Caller,
    reference: &Reference,
    change: &Alteration,
) -> Result<Vec<Dsn>> {
    let (dsn, Alteration { new_name, limit, scratch, empty, .. }) =
        (catalog::full_name(hsm, reference)?, change);
    let (of_group, of_data_set) = (
        limit.is_some() || scratch.is_some() || empty.is_some(),
        change.classes != [None, None]
            || change.expiry.is_some()
            || change.drops_expiry
            || change.code_page.is_some(),
    );
    let unfit = |why: &str| Err(Cause::Unsupported.because(why));
    match (generations::group(hsm, &dsn)?, &reference.member, new_name) {
        (Some(old), None, None) if !of_data_set => {
            let definition = Gdg {
                limit: limit.unwrap_or(old.limit),
                scratch: scratch.unwrap_or(old.scratch),
                empty: empty.unwrap_or(old.empty),
            };
            groups::define(hsm, caller, &dsn, Some(definition))
        }
        (Some(_), ..) => unfit("of a group, only LIMIT, SCRATCH and EMPTY can change"),
        _ if of_group => unfit("LIMIT, SCRATCH and EMPTY are for a generation data group"),
        (_, Some(old), Some(Reference { name, member: Some(new), .. }))
            if *name == dsn && !of_data_set =>
        {
            members::rename(hsm, caller, &dsn, old, Some(new)).map(|()| Vec::new())
        }
        (_, Some(_), _) | (_, _, Some(Reference { member: Some(_), .. })) => {
            unfit("a member can only get another name in its own library")
        }
        _ => {
            of_data_set.then(|| change_record(hsm, caller, &dsn, change)).transpose()?;
            new_name
                .as_ref()
                .map(|new| rename::rename(hsm, caller, reference, &catalog::full_name(hsm, new)?))
                .transpose()?;
            Ok(Vec::new())
        }
    }
}

fn change_record(hsm: &Hsm, caller: &Caller, dsn: &Dsn, change: &Alteration) -> Result<()> {
    let (found, config, today) = (catalog::existing(hsm, dsn)?, hsm.config(), hsm.day(hsm.now()));
    if !caller.may_pass(&found.dir.guards) || !(caller.is_admin() || caller.uid == found.status.uid)
    {
        return Err(rights::denied("alter it"));
    }
    for (stage, class) in [Stage::Storage, Stage::Management].into_iter().zip(&change.classes) {
        if let Some(class) =
            class.as_ref().filter(|class| !config.sms.defines(stage, class.as_str()))
        {
            return Err(
                Cause::NotEligible.because(format!("sms.toml defines no {} {class}", stage.name()))
            );
        }
    }
    records::refresh(hsm, std::slice::from_ref(&found.name))?;
    let (volumes, _lock) = (hsm.volumes(), hsm.locks.acquire(&found.name, || {}));
    let assessor = Assessor::new(hsm, &config, volumes.primary(&found.name.volser)?);
    let (assessed, _) = catalog::assess(hsm, &assessor, &found)?;
    let mut classes = assessed.rules.classes.clone();
    classes[1..]
        .iter_mut()
        .zip(&change.classes)
        .for_each(|(own, new)| new.iter().for_each(|new| *own = new.to_string()));
    let limit = config
        .sms
        .management_class(&classes[2])
        .map_or(assessed.rules.class.retention_limit.0, |(_, class)| class.retention_limit.0);
    let expiry = change.expiry.map(|expiry| match expiry {
        Expiry::On(date) => date.into(),
        Expiry::Days(days) => today + days,
        Expiry::Never => Day::NEVER,
    });
    if expiry.is_some_and(|day| day > today.after(limit)) {
        return Err(
            Cause::NotEligible.because("that is past the retention limit of its management class")
        );
    }
    records::of_data_set(hsm, &found.name)?
        .ok_or_else(|| Cause::InUse.because("it is being worked on; try again"))?;
    hsm.ledger.commit(|tx| {
        tx.change_record(&found.name, |record| {
            if classes != assessed.rules.classes {
                (record.classes, record.reclassed) = (Some(classes), Some(today));
            }
            record.expiry = expiry.or(record.expiry).filter(|_| !change.drops_expiry);
            record.code_page = change.code_page.and_then(CodePage::number).or(record.code_page);
        })
    })
}

/// Tells `each` what has become of every entry.
pub fn delete(
    hsm: &Arc<Hsm>,
    caller: &Caller,
    which: &Entries,
    how: Deletion,
    each: &mut dyn FnMut(&str, Result<()>),
) -> Result<()> {
    let matching = |mask: &Mask| -> Result<Vec<Dsn>> {
        Ok(catalog::list(hsm, caller, std::slice::from_ref(mask), "", usize::MAX)?
            .iter()
            .filter_map(|set| set.name.parse().ok())
            .collect())
    };
    let scratch = |dsn: Dsn| {
        hsm.queue.perform(
            hsm,
            caller,
            Work::Scratch { selection: Selection::of(Target::Name(dsn)), purge: how.purge },
        )
    };
    let mut names = Vec::new();
    // The generations are named before any goes, since that would renumber the others.
    for reference in &which.names {
        match catalog::full_name(hsm, reference) {
            Ok(name) => names.push(Reference { name, generation: None, ..reference.clone() }),
            Err(failure) => each(&reference.to_string(), Err(failure)),
        }
    }
    for mask in &which.masks {
        let mut own = if which.groups == Some(true) { Vec::new() } else { matching(mask)? };
        own.extend(
            generations::groups_where(hsm, |base| {
                which.groups != Some(false) && mask.matches(base)
            })?
            .into_iter()
            .map(|(base, _)| base),
        );
        if own.is_empty() {
            each(mask.as_str(), Err(Cause::NotFound.because("nothing matches")));
        }
        names.extend(own.into_iter().map(Reference::from));
    }
    for reference in names {
        let (dsn, is_group) =
            (&reference.name, generations::group(hsm, &reference.name)?.is_some());
        let delete_group = || {
            generations::check_owner(hsm, caller, dsn)?;
            let all = format!("{dsn}.G%%%%V%%")
                .parse()
                .ok()
                .filter(|_| how.force)
                .as_ref()
                .map(matching)
                .transpose()?;
            all.into_iter().flatten().try_for_each(scratch)?;
            groups::define(hsm, caller, dsn, None).map(drop)
        };
        each(
            &reference.to_string(),
            match &reference.member {
                _ if which.groups.is_some_and(|groups| groups != is_group) => {
                    Err(Cause::NotFound.because("there is no such entry of that type"))
                }
                Some(member) => members::rename(hsm, caller, dsn, member, None),
                None if is_group => delete_group(),
                None => catalog::existing(hsm, dsn).and_then(|_| scratch(dsn.clone())),
            },
        );
    }
    Ok(())
}

fn copy_one(
    hsm: &Arc<Hsm>,
    caller: &Caller,
    from: &Reference,
    to: &Reference,
    replace: bool,
) -> Result<()> {
    let opened = transfer::open(hsm, caller, from)?;
    let (_, record) = transfer::resident(hsm, caller, &catalog::full_name(hsm, to)?)?;
    let (own, theirs) = (opened.layout, record.layout());
    let is_alike =
        (own.is_variable(), own.record_bytes) == (theirs.is_variable(), theirs.record_bytes);
    if !is_alike && own.format.is_undefined() != theirs.format.is_undefined() {
        return Err(Cause::Unsupported.because("one has records and the other has none"));
    }
    // As text, records are padded or lose their trailing blanks, and one that is too long is an error.
    // Both sides use one code page, since a member may hold no text at all.
    let form = if is_alike { Form::Bytes } else { Form::Text(opened.code_page(hsm)) };
    let (chunks, receiver) = crossbeam_channel::bounded(2);
    std::thread::scope(|threads| {
        let opened = &opened;
        threads.spawn(move || {
            let read = opened.read(form, None, |bytes| {
                chunks.send(Ok(Some(bytes))).map_err(|_| transfer::stalled())
            });
            let _ = chunks.send(read.map(|()| None));
        });
        let put = transfer::Put {
            data_set: to,
            allocation: &Allocation::default(),
            form,
            replace,
            expected: None,
            carried: Some(&opened.source.entries[0].xattrs),
        };
        transfer::put(hsm, caller, &put, &mut move || {
            receiver.recv().unwrap_or_else(|_| Err(transfer::stalled()))
        })
        .map(drop)
    })
}

/// Copies into a data set that exists. Without a member's name, a library gives all its members.
pub fn copy(
    hsm: &Arc<Hsm>,
    caller: &Caller,
    from: &Reference,
    to: &Reference,
    replace: bool,
) -> Result<()> {
    let is_library = |reference| {
        Ok::<_, crate::foundation::failure::Failure>(
            transfer::resident(hsm, caller, &catalog::full_name(hsm, reference)?)?
                .0
                .status
                .is(FileKind::Directory),
        )
    };
    if !is_library(to)? || to.member.is_some() {
        // Zowe asks for no REPLACE where the target is sequential.
        return copy_one(hsm, caller, from, to, replace || to.member.is_none());
    }
    let all = match &from.member {
        Some(member) => vec![member.clone()],
        None => members::list(hsm, caller, &catalog::full_name(hsm, from)?)?,
    };
    all.into_iter().try_for_each(|member| {
        let [from, to] =
            [from, to].map(|whole| Reference { member: Some(member.clone()), ..whole.clone() });
        copy_one(hsm, caller, &from, &to, replace)
            .map_err(|why| why.cause.because(format!("{to}: {why}")))
    })
}
