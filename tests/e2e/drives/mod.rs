//! Real tape drives, played by constructed replies. The interop suite has the kernel's drivers and tgt.

mod changer;
mod faults;
mod operator;
mod random;
mod tools;

use crate::support::scsi::Scsi;
use crate::support::{Output, Site, eventually, noise};

const MIB: usize = 1 << 20;

/// A site that is not running yet, with blank cartridges A00001L9 and so on. With no slots it has no changer.
fn stopped(drives: usize, slots: usize, sizes: &[usize]) -> (Site, Scsi) {
    let site = Site::stopped();
    let scsi = Scsi::start(&site.path(""), drives, slots);
    (1..)
        .zip(sizes)
        .for_each(|(number, size)| _ = scsi.world().add(&format!("A{number:05}L9"), *size));
    configure(&site, &scsi.keys());
    (site, scsi)
}

fn configure(site: &Site, keys: &str) {
    site.edit("site/arcd.toml", "[tape]\n", &format!("[tape]\n{keys}\n"));
}

fn running(drives: usize, slots: usize, sizes: &[usize]) -> (Site, Scsi) {
    let (mut site, scsi) = stopped(drives, slots, sizes);
    site.start();
    (site, scsi)
}

/// Writes a file whose contents follow from its name and size, and migrates it to tape.
fn migrate(site: &Site, name: u64, size: usize) -> Output {
    site.write(format!("data/{name}"), noise(name, size));
    site.hsend(&format!("HMIGRATE ./data/{name} ML2"))
}

fn assert_intact(site: &Site, name: u64, size: usize) {
    assert!(site.read(format!("data/{name}")) == noise(name, size), "file {name}");
}

fn recall(site: &Site, name: u64, size: usize) {
    assert!(site.is_marker(format!("data/{name}")));
    site.ok(&format!("HRECALL ./data/{name}"));
    assert_intact(site, name, size);
}

/// The serial and the status of each tape in use.
fn tapes(site: &Site) -> Vec<String> {
    let rows = site.rows("tape", "LIST TTOC");
    rows.iter()
        .map(|row| {
            format!("{} {}", row["volser"].as_str().unwrap(), row["status"].as_str().unwrap())
        })
        .collect()
}

/// Waits for a question that has these words, and gives its number.
fn question(site: &Site, words: &str) -> u64 {
    let mut number = None;
    eventually(words, || {
        let rows = site.rows("question", "QUERY REPLIES");
        number = rows
            .iter()
            .find(|row| row["text"].as_str().unwrap().contains(words))
            .and_then(|row| row["number"].as_u64());
        number.is_some()
    });
    number.unwrap()
}
