//! PostgreSQL as sites really run it: with timeouts, with TLS, and with a standby that takes over.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use crate::postgres::{Database, Host};
use crate::support::{SetOnDrop, eventually, prose};

#[test]
fn a_server_that_ends_idle_sessions_leaves_a_hosts_alone() {
    let database = Database::new();
    let site = database.site("", "");
    database.sql("ALTER ROLE arcd SET idle_session_timeout = '1s'");
    let host = Host::start(&site, 'A');
    site.write("data/a", "alpha");
    host.ok("HMIGRATE ./data/a");
    let idle = "SELECT count(*) > 0 FROM pg_stat_activity WHERE application_name LIKE 'arcd %' AND state_change < now() - interval '2s'";
    eventually("a session has outlasted the timeout", || database.sql(idle) == "t");
    host.ok("HRECALL ./data/a");
    assert!(!host.log().contains("ARC9080E"));
}

#[test]
fn each_sslmode_checks_what_libpq_checks() {
    let database = Database::new();
    let (site, other) = (database.site("", ""), crate::support::Site::stopped());
    [&site, &other].iter().for_each(|own| drop(own.arcd("certificate site").exits(0)));
    ["server.pem", "server.key"]
        .iter()
        .for_each(|name| database.give(name, &site.read(format!("site/tls/{name}"))));
    database.configure("ssl = on\nssl_cert_file = 'server.pem'\nssl_key_file = 'server.key'\n");
    database.give("pg_hba.conf", b"hostssl all all 127.0.0.1/32 trust\n");
    database.crash();
    database.start();

    let (right, wrong) = (site.path("site/tls/ca.pem"), other.path("site/tls/ca.pem"));
    let (right, wrong, description) =
        (right.display(), wrong.display(), site.text("site/arcd.toml"));
    let misnamed = "host=other.invalid&hostaddr=127.0.0.1";
    for (parameters, connects) in [
        ("sslmode=disable".to_owned(), false),
        ("sslmode=allow".into(), true),
        ("sslmode=prefer".into(), true),
        ("sslmode=require".into(), true),
        (format!("sslmode=require&sslrootcert={wrong}"), false),
        (format!("sslmode=verify-ca&sslrootcert={wrong}"), false),
        (format!("sslmode=verify-ca&sslrootcert={right}&{misnamed}"), true),
        (format!("sslmode=verify-full&sslrootcert={right}&{misnamed}"), false),
        (format!("sslmode=verify-full&sslrootcert={right}"), true),
        ("sslmode=verify-full".into(), false),
    ] {
        site.write(
            "site/arcd.toml",
            description.replace(&database.url(), &format!("{}?{parameters}", database.url())),
        );
        let output = site.arcd("forecast site --days 1");
        assert_eq!(output.code <= 4, connects, "{parameters}: {}", output.text);
    }
}

#[test]
fn a_failover_under_load_loses_no_acknowledged_migration() {
    let primary = Database::new();
    let (site, standby) = (primary.site("", ""), primary.synchronous_standby());
    let both = format!(
        "{},{}/postgres?target_session_attrs=primary",
        standby.address(),
        primary.address()
    );
    site.edit("site/arcd.toml", &format!("{}/postgres", primary.address()), &both);
    let hosts = [Host::start(&site, 'A'), Host::start(&site, 'B')];
    let (written, migrated, is_over) =
        (AtomicU64::new(0), [AtomicU64::new(0), AtomicU64::new(0)], AtomicBool::new(false));
    let each_migrates_more = |what| {
        let before = migrated.each_ref().map(|count| count.load(SeqCst));
        eventually(what, || {
            migrated.iter().zip(before).all(|(count, before)| count.load(SeqCst) > before + 5)
        });
    };
    std::thread::scope(|threads| {
        let _over = SetOnDrop(&is_over);
        for (host, count) in hosts.iter().zip(&migrated).chain(hosts.iter().zip(&migrated)) {
            threads.spawn(|| {
                while !is_over.load(SeqCst) {
                    let number = written.fetch_add(1, SeqCst);
                    site.write(format!("data/{number}"), prose(number, 2000));
                    count.fetch_add(
                        (host.hsend(&format!("HMIGRATE ./data/{number}")).code == 0).into(),
                        SeqCst,
                    );
                }
            });
        }
        each_migrates_more("both hosts work");
        primary.crash();
        standby.run("pg_ctl promote --wait --pgdata=db").exits(0);
        each_migrates_more("both hosts work on the standby");
    });
    eventually("all is recalled", || hosts[0].hsend("HRECALL ./data RECURSE").code == 0);
    (0..written.into_inner())
        .for_each(|number| assert!(site.read(format!("data/{number}")) == prose(number, 2000)));
    eventually("the audit finds no error", || hosts[1].hsend("AUDIT ALL").code <= 4);
}
