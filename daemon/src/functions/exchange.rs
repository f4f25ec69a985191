//! UPLOAD and DOWNLOAD: data sets as plain objects, with the tags that GDKUTIL reads and writes.

use std::sync::Arc;

use arcd_parmlib::acs::Stage;
use arcd_parmlib::dataset::Form;
use arcd_parmlib::encoding::CodePage;
use arcd_parmlib::messages;
use arcd_parmlib::names::Reference;
use arcd_parmlib::quote::quoted;
use arcd_parmlib::request::{Allocation, Exchange};
use arcd_storage::cloud::{Cloud, Tags};

use crate::archive::catalog;
use crate::archive::media::mounted;
use crate::foundation::failure::{Cause, Result};
use crate::functions::data_sets::transfer;
use crate::queue::hsm::Hsm;
use crate::queue::job::Task;

const FORM_TAG: &str = "zos-filedata";
/// Says that an object is text, and from which code page.
const TEXT_TAG: &str = "arcd-converted";
const CLASS_TAGS: [&str; 3] = ["zos-dataclas", "zos-storclas", "zos-mgmtclas"];

struct Exchanger<'a> {
    hsm: &'a Arc<Hsm>,
    task: Task<'a>,
    request: &'a Exchange,
    cloud: Arc<Cloud>,
}

pub fn run<'a>(hsm: &'a Arc<Hsm>, task: Task<'a>, request: &'a Exchange) {
    let exchanger = match mounted::cloud(hsm, request.cloud.as_str()) {
        Ok(cloud) => Exchanger { hsm, task, request, cloud },
        Err(failure) => return task.job.fail_whole(&failure),
    };
    for reference in request.data_sets.iter().take_while(|_| !task.must_stop()) {
        exchanger.one(reference).unwrap_or_else(|failure| {
            task.job.fail(reference.to_string().as_bytes(), &reference.to_string(), &failure);
        });
    }
}

impl Exchanger<'_> {
    fn one(&self, reference: &Reference) -> Result<()> {
        let reference = Reference {
            name: catalog::full_name(self.hsm, reference)?,
            generation: None,
            member: reference.member.clone(),
        };
        let object = match &self.request.object {
            start if start.is_empty() || start.ends_with('/') => format!("{start}{reference}"),
            whole => whole.clone(),
        };
        if self.request.retrieve.is_some()
            && self.task.is_resumed()
            && self.is_written_since(&reference)?
        {
            self.task.report().count_skipped();
            let text = format!(
                "{reference} has been written since this request was made, perhaps by it, and is left alone"
            );
            return Ok(self.task.report().warning(messages::CATALOG_NOTE, text));
        }
        let (volume, bytes) = match &self.request.retrieve {
            Some(given) => self.download(&reference, &object, given),
            None => self.upload(&reference, &object),
        }?;
        self.task.report().count_done(bytes, 0);
        self.task.record(&volume, reference.name.as_str().as_bytes(), Ok((bytes, 0)));
        let (function, object) = (self.task.job.function(), quoted(object.as_bytes()));
        Ok(self.task.report().info(
            messages::ENDED,
            format!("{reference} {function} PROCESSING ENDED: OBJECT {object}, {bytes} BYTE(S)"),
        ))
    }

    /// Whether a request that is run again after a restart would replace something newer than itself.
    fn is_written_since(&self, reference: &Reference) -> Result<bool> {
        let Some(found) = catalog::find(self.hsm, &reference.name)? else { return Ok(false) };
        let (dir, leaf) = transfer::file_of(&found, reference)
            .unwrap_or_else(|_| (Arc::clone(&found.dir), found.leaf().into()));
        Ok(dir.look_up(&leaf)?.is_some_and(|status| self.task.predates(&dir, &leaf, &status)))
    }

    /// Returns the data set's volume and the bytes of the object, as [`Self::download`] does.
    fn upload(&self, reference: &Reference, object: &str) -> Result<(String, u64)> {
        let opened = transfer::open(self.hsm, self.task.caller(), reference)?;
        let (set, form) = (
            catalog::describe(self.hsm, &reference.name)?,
            opened.settled(self.hsm, self.request.form.unwrap_or_default()),
        );
        let tags = [
            (FORM_TAG, if form == Form::Records { "record".into() } else { String::new() }),
            (
                TEXT_TAG,
                if let Form::Text(page) = form {
                    format!("{:03}", page.number().unwrap_or(0))
                } else {
                    String::new()
                },
            ),
            ("zos-dsorg", "PS".into()),
            ("zos-recfm", set.recfm),
            ("zos-lrecl", set.lrecl.to_string()),
            ("zos-blksize", set.blksize.to_string()),
            ("zos-volumes", set.volume.clone()),
        ];
        let classes =
            CLASS_TAGS.into_iter().zip([set.data_class, set.storage_class, set.management_class]);
        let tags = tags
            .into_iter()
            .chain(classes)
            .filter(|(_, value)| !value.is_empty())
            .map(|(name, value)| (name.into(), value));
        let (size, mut sent) = (opened.source.entries[0].size, 0);
        let mut writer =
            self.cloud.write_object(object, tags.collect(), size, self.request.replace)?;
        self.task.report().found(size);
        opened.read(form, None, |bytes| {
            self.task.check()?;
            sent += bytes.len() as u64;
            self.task.report().moved(bytes.len() as u64);
            Ok(writer.write(&bytes)?)
        })?;
        if !opened.source.is_unchanged() {
            return Err(crate::primary::source::changed());
        }
        Ok(writer.finish().map(|()| (set.volume, sent))?)
    }

    fn download(
        &self,
        reference: &Reference,
        name: &str,
        given: &Allocation,
    ) -> Result<(String, u64)> {
        let (mut object, mut received) = (self.cloud.read_object(name)?, 0);
        let has_records =
            object.tags.get(FORM_TAG).is_some_and(|form| form.eq_ignore_ascii_case("record"));
        let text = object
            .tags
            .get(TEXT_TAG)
            .and_then(|tag| CodePage::of_number(tag.parse().ok()?))
            .map(Form::Text);
        let form = self.request.form.or(text).unwrap_or(if has_records {
            Form::Records
        } else {
            Form::Bytes
        });
        let is_new = catalog::find(self.hsm, &reference.name)?.is_none();
        let allocation = if is_new { self.allocation(given, &object.tags)? } else { given.clone() };
        if is_new
            && form == Form::Records
            && allocation.format.is_none()
            && allocation.record_bytes.is_none()
            && allocation.classes[0].is_none()
        {
            return Err(
                Cause::Unsupported.because("its tags give no record format; give RECFM and LRECL")
            );
        }
        let put = transfer::Put {
            data_set: reference,
            allocation: &allocation,
            form,
            replace: self.request.replace,
            expected: None,
            carried: None,
        };
        let written = transfer::put(self.hsm, self.task.caller(), &put, &mut || {
            self.task.check()?;
            Ok(object.next_chunk()?.inspect(|bytes| received += bytes.len() as u64))
        })?;
        written
            .messages
            .iter()
            .for_each(|text| self.task.report().info(messages::CATALOG_NOTE, text));
        Ok((written.volume, received))
    }

    /// What the command gave, filled in from the tags.
    fn allocation(&self, given: &Allocation, tags: &Tags) -> Result<Allocation> {
        fn parsed<T: std::str::FromStr>(name: &str, value: Option<&str>) -> Result<Option<T>> {
            let bad = |_| {
                Cause::Unsupported.because(format!(
                    "arcd has no {name} {}; give RECFM and LRECL",
                    value.unwrap_or_default()
                ))
            };
            value.map(|value| value.parse().map_err(bad)).transpose()
        }
        let (mut allocation, tag) =
            (given.clone(), |name: &str| tags.get(name).map(String::as_str));
        if given.format.is_none() && given.record_bytes.is_none() {
            // Carriage control is part of the data here.
            allocation.format = parsed(
                "zos-recfm",
                tag("zos-recfm").map(|format| format.trim_end_matches(['A', 'M'])),
            )?;
            allocation.record_bytes =
                parsed("zos-lrecl", tag("zos-lrecl"))?.filter(|&bytes| bytes > 0);
            allocation.block_bytes =
                given.block_bytes.or(parsed("zos-blksize", tag("zos-blksize"))?);
        }
        for ((class, name), stage) in allocation.classes.iter_mut().zip(CLASS_TAGS).zip(Stage::ALL)
        {
            match tag(name).filter(|_| class.is_none()) {
                Some(value) if self.hsm.config().sms.defines(stage, value) => {
                    *class = value.parse().ok();
                }
                Some(value) => self.task.report().note(
                    messages::ADVICE,
                    format!(
                        "this site has no {} {}, so that tag is left out",
                        stage.name(),
                        quoted(value.as_bytes())
                    ),
                ),
                None => {}
            }
        }
        Ok(allocation)
    }
}
