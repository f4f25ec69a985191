//! The daemon under the limits, signals and variables of its surroundings.

use crate::support::Site;

/// Runs a script beside a daemon that `wrapper` starts. `$daemon` is its process id.
fn under(site: &Site, wrapper: &str, script: &str) -> crate::support::Output {
    site.sh(&format!(
        "trap 'hsend STOP' EXIT; exec 3< <({wrapper} arcd run site 2>log); daemon=$!; grep -q ARC0008I <&3; {script}"
    ))
}

#[test]
fn a_hangup_stops_no_daemon_under_nohup() {
    under(
        &Site::stopped(),
        "exec nohup",
        "kill -HUP $daemon; grep SigIgn /proc/$daemon/status; hsend BACKVOL CDS",
    )
    .says("SUCCESSFUL");
}

#[test]
fn a_limit_on_file_size_fails_one_backup_and_not_the_daemon() {
    let site = Site::stopped();
    site.write("data/large", crate::support::noise(1, 21 << 20));
    under(&site, "ulimit -f 20000; exec", "hsend HBACKDS ./data/large || hsend QUERY STARTUP")
        .says("too large");
}

#[test]
fn a_mistyped_log_level_silences_nothing() {
    under(&Site::stopped(), "ARCD_LOG=warning exec", "hsend HRECALL ./data/none || cat log")
        .says("ERROR ARC1001I");
}

#[test]
fn a_question_mark_in_exclude_stands_for_a_character() {
    let site = Site::running();
    ["Arger", "Ärger", "other"].iter().for_each(|name| site.write(format!("data/{name}"), name));
    site.ok("HBACKDS ./data RECURSE EXCLUDE(?rger)").says("1 DONE");
    site.hsend("HBACKDS ./data RECURSE EXCLUDE([AÄ]rger)").exits(12).says("{a,b}");
}

#[test]
fn a_forked_site_signs_certificates_that_verify() {
    let mut site = Site::stopped();
    site.arcd("certificate site").exits(0);
    site.arcd("fork site").exits(0);
    site.arcd("certificate site --name other.invalid").exits(0);
    site.append("site/arcd.toml", crate::support::LISTENERS);
    site.start();
    site.rest(&site.own_login(), "GET /zosmf/info", "").exits(200);
}

#[test]
fn a_rest_listing_names_the_volume_that_it_lacks() {
    let site = Site::listening();
    site.rename("sets", "away");
    site.rest(&site.own_login(), "GET ds?dslevel=PAY", "").exits(503).says("SETS01 is offline");
    site.hsend("LISTCAT").exits(4).says("SETS01 is offline");
}

#[test]
fn a_download_that_fails_after_it_has_begun_does_not_unpack() {
    use std::io::{Read, Write};
    let site = Site::listening();
    site.sh("truncate -s 64M sets/PAY.BIG");
    let (mut stream, mut answer) = (site.connect_rest(), vec![0; 12]);
    stream
        .write_all(site.own_login().head("GET ds/PAY.BIG\nAccept-Encoding: gzip", 0).as_bytes())
        .unwrap();
    stream.read_exact(&mut answer).unwrap();
    site.sh("truncate -s 0 sets/PAY.BIG");
    let _ = stream.read_to_end(&mut answer);
    let body = &answer[answer.windows(4).position(|four| four == b"\r\n\r\n").unwrap() + 4..];
    assert!(answer.starts_with(b"HTTP/1.0 200"));
    assert!(flate2::read::GzDecoder::new(body).read_to_end(&mut Vec::new()).is_err());
}
