//! Clouds, against an S3 server in this process.

use std::sync::atomic::Ordering::SeqCst;

use crate::support::s3::{ACCESS_KEY, Reaction, S3, SECRET_KEY};
use crate::support::*;

#[test]
fn a_copy_moves_between_every_two_media_and_dead_objects_go() {
    let server = S3::start();
    let site = server.site(&[], "");
    site.write("data/small", "small");
    site.write("data/large", noise(1, 9 << 20));
    let before = site.snapshot("data");
    let route = [
        "CLOUD(S3)",
        "ML1",
        "CLOUD(S3)",
        "ML2",
        "CLOUD(S3)",
        "CLOUD(LOCAL)",
        "ML2",
        "ML1",
        "ML2",
        "CLOUD(S3)",
    ];
    for target in route {
        site.ok(&format!("HMIGRATE ./data RECURSE {target}")).says("2 DONE");
        assert_eq!(server.objects().len(), if target == "CLOUD(S3)" { 2 } else { 0 });
    }
    site.ok("LIST CLOUD(S3)").says("OBJECTS=2").says("COPIES=2");
    site.ok("HBACKDS ./data RECURSE TARGET(CLOUD(S3))");
    site.ok("HRECOVER ./data RECURSE NEWDIR(./out)");
    site.ok("HRECALL ./data RECURSE");
    assert_eq!([site.snapshot("data"), site.snapshot("out")], [before.clone(), before]);
    site.hsend("HMIGRATE ./data/small CLOUD(NONE)").exits(8).says("no [clouds.NONE]");
}

#[test]
fn small_files_share_requests_and_one_fetches_only_its_frames() {
    let server = S3::start();
    let site = server.site(&[], "");
    (0..1000).for_each(|seed| site.write(format!("data/{seed}"), noise(seed, 7000)));
    let before = site.snapshot("data");
    site.ok("HMIGRATE ./data RECURSE CLOUD(S3)");
    // The share that 200 requests for 50,000 files allow.
    assert!(server.counts.puts.load(SeqCst) <= 4);
    site.ok("HRECALL ./data/500");
    assert!(
        server.counts.gets.load(SeqCst) <= 2 && server.counts.bytes_sent.load(SeqCst) < 2_200_000
    );
    site.ok("HRECALL ./data RECURSE");
    assert!(server.counts.gets.load(SeqCst) < 20);
    assert_eq!(site.snapshot("data"), before);
}

#[test]
fn trouble_is_named_keeps_the_source_and_shows_no_secret() {
    let server = S3::start();
    let mut site = server.site(&[], "");
    site.env.push(("ARCD_LOG".into(), "trace".into()));
    site.restart();
    site.write("data/a", "alpha");
    let mut said = String::new();
    let mut fails = |why: &str| {
        said += &site.hsend("HMIGRATE ./data/a CLOUD(S3)").exits(8).says("cloud S3").says(why).text;
        said += &site.ok("QUERY NETWORK").says("STATUS=BAD").text;
        assert_eq!(site.text("data/a"), "alpha");
    };
    server.react(|_| Reaction::Unavailable);
    fails("503");
    server.react(|_| Reaction::Serve);
    std::fs::rename(server.bucket(), server.bucket().with_extension("away")).unwrap();
    site.hsend("SETSYS CLOUD(NAME(S3) REFRESH)").exits(8).says("bucket does not exist");
    std::fs::rename(server.bucket().with_extension("away"), server.bucket()).unwrap();
    for (from, to, why) in [
        (SECRET_KEY, "wrong-secret", "refuses the credentials"),
        ("aws_secret", "no_secret", "has no AWS_SECRET_ACCESS_KEY"),
    ] {
        site.edit("site/s3.credentials", from, to);
        site.hsend("SETSYS CLOUD(NAME(S3) REFRESH)").exits(8).says(why);
        fails(why);
        site.edit("site/s3.credentials", to, from);
    }
    site.ok("SETSYS CLOUD(NAME(S3) CDACREDENTIALS)");
    site.ok("HMIGRATE ./data/a CLOUD(S3)");
    let everything =
        [said, site.ok("LIST CLOUD").text, site.log(), site.text("site/log/arcd.jsonl")].concat();
    assert!(
        [ACCESS_KEY, SECRET_KEY, "wrong-secret"].iter().all(|secret| !everything.contains(secret))
    );
    std::fs::remove_file(&server.objects()[0]).unwrap();
    site.hsend("HRECALL ./data/a").exits(8).says("COPY IS DAMAGED").says("cloud S3");
}

#[test]
fn a_passing_failure_is_retried_and_a_dead_endpoint_is_passed_over() {
    let (dead, server) = (S3::start(), S3::start());
    dead.react(|_| Reaction::CutConnection);
    let mut requests = 0;
    server.react(move |_| {
        requests += 1;
        if requests % 2 == 0 { Reaction::Unavailable } else { Reaction::Serve }
    });
    let site = server.site(&[&dead.endpoint], "");
    site.write("data/a", "alpha");
    site.ok("HMIGRATE ./data/a CLOUD(S3)");
    assert_eq!(site.column("endpoint", "status", "QUERY NETWORK"), ["GOOD", "BAD", "GOOD"]);
    site.ok("HRECALL ./data/a");
    assert_eq!(site.text("data/a"), "alpha");
}

#[test]
fn an_upload_that_is_cut_or_killed_is_cleaned_up() {
    let server = S3::start();
    let mut site = server.site(&[], "");
    site.write("data/large", noise(1, 9 << 20));
    let second_part = |reaction| {
        move |request: &str| {
            if request.contains("partNumber=2") { reaction } else { Reaction::Serve }
        }
    };
    server.react(second_part(Reaction::CutConnection));
    site.hsend("HMIGRATE ./data/large CLOUD(S3)").exits(8).says("no endpoint takes the request");
    eventually("the upload is aborted", || !server.has_unfinished_upload());

    server.react(second_part(Reaction::Hang));
    let (puts, client) =
        (server.counts.puts.load(SeqCst), site.spawn("HMIGRATE ./data/large CLOUD(S3)"));
    eventually("a part is there", || server.counts.puts.load(SeqCst) > puts);
    site.kill();
    Output::wait(client).exits(16);
    assert!(server.has_unfinished_upload());
    site.start();
    eventually("the upload is aborted", || !server.has_unfinished_upload());

    // The object is whole, and the daemon dies before it records it.
    server.react(
        |request| if request.starts_with("HEAD") { Reaction::Hang } else { Reaction::Serve },
    );
    site.write("data/small", "small");
    let client = site.spawn("HMIGRATE ./data/small CLOUD(S3)");
    eventually("the object is there", || server.objects().len() == 1);
    site.kill();
    Output::wait(client).exits(16);
    site.start();
    eventually("the object is gone", || server.objects().is_empty());
    assert!(site.read("data/large") == noise(1, 9 << 20) && site.text("data/small") == "small");
}

#[test]
fn a_directory_cloud_that_is_missing_is_not_made_again() {
    let site = Site::running();
    site.write("data/a", "alpha");
    site.remove("site/cloud");
    site.hsend("HMIGRATE ./data/a CLOUD(LOCAL)").exits(8).says("is missing");
    assert!(!site.exists("site/cloud") && site.text("data/a") == "alpha");
}

#[test]
fn a_cloud_must_say_where_its_credentials_are() {
    for (rest, why) in [
        ("", "give `credentials`"),
        (
            "credentials = \"env\"\nendpoints = [\"http://user:secret@127.0.0.1\"]",
            "no user or query",
        ),
    ] {
        let site = Site::stopped();
        site.append("site/arcd.toml", &format!("[clouds.S3]\nurl = \"s3://bucket\"\n{rest}\n"));
        site.arcd("run site").exits(8).says("cloud S3").says(why).lacks("secret");
    }
}

#[test]
fn a_cloud_that_never_answers_holds_up_neither_other_work_nor_a_stop() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let server = S3::start();
    let mut site = server.site(&[], "");
    ["data/a", "data/b"].iter().for_each(|path| site.write(path, path));
    site.ok("HBACKDS ./data/a TARGET(CLOUD(S3))");
    server.react(|_| Reaction::Unavailable);
    site.ok("HBDELETE ./data/a");
    site.stop();
    let description = site.text("site/arcd.toml");
    let lines = description.lines().filter(|line| !line.starts_with("timeout_seconds"));
    let endpoint = format!("endpoints = [\"http://{}\"]", silent.local_addr().unwrap());
    let lines = lines.map(|line| if line.starts_with("endpoints") { &endpoint } else { line });
    site.write("site/arcd.toml", lines.collect::<Vec<_>>().join("\n"));
    site.start();
    // One request is the check at the start, and the other the removal.
    let _unanswered = [silent.accept().unwrap(), silent.accept().unwrap()];
    let mut backup = site.spawn("HBACKDS ./data/b");
    eventually("the backup ends", || backup.try_wait().unwrap().is_some());
    let mut stop = site.spawn("STOP");
    eventually("the daemon stops", || stop.try_wait().unwrap().is_some());
    [backup, stop].into_iter().for_each(|command| drop(Output::wait(command).exits(0)));
}

#[test]
fn objects_under_a_prefix_of_any_characters_are_found_again() {
    let server = S3::start();
    let mut site = server.site(&[], "");
    site.edit("site/arcd.toml", "s3://bucket/", "s3://bucket/données~");
    site.restart();
    site.write("data/a", "text");
    site.ok("HMIGRATE ./data/a CLOUD(S3)");
    site.stop();
    site.arcd("rebuild site --from-media").exits(0).says("1 migrated");
}

#[test]
fn a_comment_is_no_part_of_a_credential_and_a_stray_character_is_refused() {
    let server = S3::start();
    let mut site = server.site(&[], "");
    site.edit("site/s3.credentials", "-key\n", "-key  # renewed in May\n");
    site.restart();
    ["a", "b"].iter().for_each(|name| site.write(format!("data/{name}"), name));
    site.ok("HMIGRATE ./data/a CLOUD(S3)");
    site.edit("site/s3.credentials", "dummy-access", "dummy\u{1}access");
    site.restart();
    site.hsend("HMIGRATE ./data/b CLOUD(S3)").exits(8).says("AWS_ACCESS_KEY_ID");
    site.ok("HMIGRATE ./data/b");
}
