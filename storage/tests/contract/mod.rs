//! What every store must do. The interop suite asks the same of PostgreSQL.

use std::collections::BTreeMap;

use arcd_storage::cds::postgres::reading_ahead;
use arcd_storage::cds::{Changes, Store, Table, read_backup};

/// Compares an empty store with a map, through random commits, and then its backup.
pub fn check(store: &dyn Store) {
    let (mut random, mut model) = (fastrand::Rng::with_seed(1), BTreeMap::new());
    let stem: Vec<_> = std::iter::repeat_with(|| random.u8(..)).take(3000).collect();
    let key = |random: &mut fastrand::Rng| {
        let tail = std::iter::repeat_n((), random.usize(1..4))
            .map(|()| [0, 1, 255][random.usize(..3)])
            .collect::<Vec<_>>();
        (
            Table::ALL[random.usize(..4)],
            [&stem[..[0, 0, 1998, 3000][random.usize(..4)]], &tail].concat(),
        )
    };
    for round in 0..150 {
        let changes: Changes = (0..8)
            .map(|_| {
                (
                    key(&mut random),
                    (random.u8(..4) > 0).then(|| vec![random.u8(..); random.usize(..300)]),
                )
            })
            .collect();
        if round % 2 == 0 {
            store.commit(&changes)
        } else {
            store.transact(&mut || changes.clone())
        }
        .unwrap();
        model.extend(changes);

        let ((table, from), limit) = (key(&mut random), random.usize(1..9));
        let prefix = &from[..from.len().saturating_sub(random.usize(..4))];
        let rows = model
            .range((table, from.clone())..)
            .take_while(|((own, key), _)| *own == table && key.starts_with(prefix));
        let rows: Vec<_> = rows
            .filter_map(|((_, key), value)| Some((key.clone(), value.clone()?)))
            .take(limit)
            .collect();
        assert!(store.scan(table, prefix, &from, limit).unwrap() == rows, "round {round}");
    }
    let get_all = || {
        model
            .iter()
            .for_each(|((table, key), value)| assert!(store.get(*table, key).unwrap() == *value));
    };
    get_all();
    reading_ahead(get_all);

    let mut saved = Changes::new();
    read_backup(&store.back_up().unwrap(), &mut |rows| Ok(saved.extend(rows.clone()))).unwrap();
    model.retain(|_, value| value.is_some());
    assert!(saved == model);
    store.close().unwrap();
    assert!(store.commit(&model).is_err());
}
