//! Object stores as their documents describe them: lost answers, odd keys, checksums and credentials.

use crate::support::s3::{Reaction, S3};
use crate::support::{Site, noise};

fn with_a_migrated_file(server: &S3) -> Site {
    let site = server.site(&[], "");
    site.write("data/a", "alpha");
    site.ok("HMIGRATE ./data/a CLOUD(S3)");
    site
}

#[test]
fn a_download_may_take_longer_than_the_timeout() {
    let server = S3::start();
    let site = server.site(&[], "bandwidth = \"8MB\"\ntimeout_seconds = 2");
    std::fs::create_dir(server.bucket().join("site")).unwrap();
    std::fs::write(server.bucket().join("site/big"), noise(1, 32 << 20)).unwrap();
    site.ok("DOWNLOAD PAY.BIG CLOUD(S3) OBJECT(big)");
    assert!(site.read("sets/PAY.BIG") == noise(1, 32 << 20));
    server.react(|_| Reaction::Hang);
    site.hsend("DOWNLOAD PAY.LATE CLOUD(S3) OBJECT(big)").exits(8).says("nothing moved for 2 s");
}

/// Whether a request's first line is that of the one which completes an upload.
type IsLast = fn(&str) -> bool;

#[test]
fn a_retry_after_a_lost_answer_recognises_its_own_object() {
    let server = S3::start();
    let site = server.site(&[], "");
    ["sets/SMALL", "sets/LARGE"]
        .iter()
        .zip([100, 17 << 20])
        .for_each(|(name, size)| site.write(name, noise(1, size)));
    let ends_parts = |line: &str| line.starts_with("POST") && line.contains("uploadId");
    let cases: [(_, IsLast); 3] = [
        ("UPLOAD SMALL CLOUD(S3)", |line| line.starts_with("PUT")),
        ("UPLOAD LARGE CLOUD(S3)", ends_parts),
        ("HMIGRATE LARGE CLOUD(S3)", ends_parts),
    ];
    for (command, is_last) in cases {
        let mut once = Some(Reaction::LoseAnswer);
        server.react(move |line| once.take_if(|_| is_last(line)).unwrap_or(Reaction::Serve));
        site.ok(command);
    }
    site.ok("HRECALL LARGE");
    site.hsend("UPLOAD SMALL CLOUD(S3)").exits(8).says("add REPLACE");
}

#[test]
fn foreign_names_stop_no_listing_and_no_rebuild() {
    let server = S3::start();
    let mut site = with_a_migrated_file(&server);
    site.write("data/b", "beta");
    site.ok("HMIGRATE ./data/b CLOUD(LOCAL)");
    for root in [server.bucket().join("site"), site.path("site/cloud")] {
        ["in/plain", "in/odd\u{1}name", "in/line\nbreak"]
            .iter()
            .for_each(|name| site.write(root.join(name), "text"));
    }
    ["S3", "LOCAL"].iter().for_each(|cloud| {
        drop(site.ok(&format!("LIST CLOUD({cloud}) PREFIX(in/)")).says("in/plain"));
    });
    site.stop();
    site.arcd("rebuild site --from-media").exits(0).says("2 migrated");
}

#[test]
fn a_bucket_that_demands_checksums_gets_them() {
    for size in [100, 9 << 20] {
        let server = S3::start();
        let site = server.site(&[], "");
        server.react(|line| {
            if line.starts_with("PUT") && !line.contains("x-amz-checksum-sha256") {
                Reaction::Refuse(
                    400,
                    "InvalidRequest: Content-MD5 OR x-amz-checksum- HTTP header is required",
                )
            } else {
                Reaction::Serve
            }
        });
        site.write("data/a", noise(1, size));
        site.ok("HMIGRATE ./data/a CLOUD(S3)");
        site.ok("HRECALL ./data/a");
    }
}

#[test]
fn each_refusal_is_named_and_none_is_taken_for_a_lost_copy() {
    let server = S3::start();
    let site = with_a_migrated_file(&server);
    for (status, code, cure) in [
        (404, "NoSuchBucket", "bucket does not exist"),
        (403, "InvalidObjectState", "archive class"),
        (400, "ExpiredToken", "token has expired"),
        (403, "RequestTimeTooSkewed", "set the clock"),
        (400, "AuthorizationHeaderMalformed", "another region"),
        (403, "AccessDenied", "access is denied"),
    ] {
        server.react(move |_| Reaction::Refuse(status, code));
        site.hsend("HRECALL ./data/a").exits(8).says(cure);
        site.hsend("AUDIT ALL MEDIACONTROLS").says("OFFLINE").lacks("DAMAGED");
        site.hsend("FIXCDS D ./data/a DELETE").exits(8);
    }
    server.react(|_| Reaction::Serve);
    site.ok("HRECALL ./data/a");
}

#[test]
fn a_mistyped_prefix_is_offline_and_not_empty() {
    let server = S3::start();
    let mut site = with_a_migrated_file(&server);
    site.edit("site/arcd.toml", "s3://bucket/site", "s3://bucket/stie");
    site.restart();
    site.hsend("AUDIT ALL MEDIACONTROLS").says("OFFLINE").lacks("DAMAGED");
    site.hsend("FIXCDS D ./data/a DELETE").exits(8);
}

fn demand_token(server: &S3, token: &'static str) {
    server.react(move |line| match line {
        _ if line.contains("/role") && line.contains("authorization:dummy-pass") => Reaction::Answer(
            r#"{"AccessKeyId": "dummy-access-key", "SecretAccessKey": "dummy-secret-key", "Token": "container", "Expiration": "2999-01-01T00:00:00Z"}"#,
        ),
        _ if line.contains("WebIdentityToken=dummy-pass") => Reaction::Answer(
            "<R><AssumeRoleWithWebIdentityResult><Credentials><AccessKeyId>dummy-access-key</AccessKeyId>\
             <SecretAccessKey>dummy-secret-key</SecretAccessKey><SessionToken>web</SessionToken>\
             <Expiration>2999-01-01T00:00:00Z</Expiration></Credentials></AssumeRoleWithWebIdentityResult></R>",
        ),
        _ if line.ends_with(&format!("x-amz-security-token:{token}")) => Reaction::Serve,
        _ => Reaction::Refuse(400, "ExpiredToken"),
    });
}

#[test]
fn a_profile_is_chosen_and_its_renewed_token_is_taken_up() {
    let server = S3::start();
    let mut site = server.site(&[], "profile = \"backup\"");
    site.edit(
        "site/s3.credentials",
        "[default]",
        "[default]\naws_access_key_id = ADMIN\n[backup]\naws_session_token = first",
    );
    demand_token(&server, "first");
    site.restart();
    site.write("data/a", "alpha");
    site.ok("HMIGRATE ./data/a CLOUD(S3)");
    demand_token(&server, "second");
    site.hsend("HRECALL ./data/a").exits(8).says("token has expired");
    site.edit("site/s3.credentials", "first", "second");
    site.ok("HRECALL ./data/a");
}

#[test]
fn a_role_comes_from_a_web_identity_or_from_the_container() {
    let server = S3::start();
    let mut site = server.site(&[], "");
    site.edit("site/arcd.toml", "\"s3.credentials\"", "\"role\"");
    site.write("token", "dummy-pass");
    let (at, file) = (&server.endpoint, site.path("token"));
    for (token, lines) in [
        (
            "web",
            format!(
                "AWS_ROLE_ARN=dummy\nAWS_WEB_IDENTITY_TOKEN_FILE={}\nAWS_ENDPOINT_URL_STS={at}",
                file.display()
            ),
        ),
        (
            "container",
            format!(
                "AWS_CONTAINER_CREDENTIALS_FULL_URI={at}/role\nAWS_CONTAINER_AUTHORIZATION_TOKEN=dummy-pass"
            ),
        ),
    ] {
        site.write("site/role", lines);
        demand_token(&server, token);
        site.restart();
        site.write(format!("data/{token}"), token);
        site.ok(&format!("HMIGRATE ./data/{token} CLOUD(S3)"));
    }
}
