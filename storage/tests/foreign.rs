//! XMIT files and foreign tapes: what is written is read back, and no damage gets past the readers unseen
//! or makes them panic.

use std::io;

use arcd_storage::foreign::{
    self, Choice, Content, Description, Each, Kind, MemberEntry, Sender, Shape, Sink, TapeWriter,
    recfm,
};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

#[derive(Clone, Debug, Default, PartialEq)]
struct DataSet {
    description: Description,
    names: Vec<Vec<MemberEntry>>,
    records: Vec<Vec<Vec<u8>>>,
}

impl Content for DataSet {
    fn members(&self) -> &[Vec<MemberEntry>] {
        &self.names
    }

    fn records(&self, member: usize, each: Each<'_>) -> io::Result<()> {
        self.records[member].iter().try_for_each(|record| each(record))
    }
}

#[derive(Default)]
struct Gathered(Vec<DataSet>);

impl Sink for Gathered {
    fn begin(&mut self, file: &Description) -> io::Result<()> {
        self.0.push(DataSet { description: file.clone(), ..DataSet::default() });
        if matches!(file.kind, Kind::Sequential | Kind::Message) {
            self.member(&[])
        } else {
            Ok(())
        }
    }

    fn member(&mut self, names: &[MemberEntry]) -> io::Result<()> {
        let last = self.0.last_mut().unwrap();
        last.names.push(names.into());
        Ok(last.records.push(Vec::new()))
    }

    fn record(&mut self, record: &[u8]) -> io::Result<()> {
        Ok(self.0.last_mut().unwrap().records.last_mut().unwrap().push(record.into()))
    }

    fn end(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn read(bytes: &[u8]) -> io::Result<Vec<DataSet>> {
    let mut gathered = Gathered::default();
    foreign::read(bytes, &Choice::default(), &mut gathered).map(|()| gathered.0)
}

/// As an XMIT file, and on a tape.
fn written(set: &DataSet) -> [Vec<u8>; 2] {
    let (mut xmit, mut tape) = Default::default();
    let sender = Sender {
        from: ["A".into(), "B".into()],
        to: ["C".into(), "D".into()],
        time: "20260101000000".into(),
    };
    foreign::write_xmit(&mut xmit, &sender, (&set.description, 1), set).unwrap();
    let mut writer = TapeWriter::new(&mut tape, "TAPE01").unwrap();
    writer.add(&set.description, (2026, 1), set).and_then(|()| writer.finish()).unwrap();
    [xmit, tape]
}

fn data_set() -> impl Strategy<Value = DataSet> {
    use recfm::{ASA, BLOCKED, FIXED, MACHINE, SPANNED, UNDEFINED, VARIABLE};
    let shapes = [
        (FIXED, 80, 80),
        (FIXED | BLOCKED | ASA, 133, 1330),
        (VARIABLE, 304, 308),
        (VARIABLE | BLOCKED | MACHINE, 304, 700),
        (VARIABLE | SPANNED, 304, 50),
        (VARIABLE | BLOCKED | SPANNED, 304, 200),
        (UNDEFINED, 0, 300),
    ];
    let members = prop::collection::vec(
        (prop::collection::vec(prop::collection::vec(any::<u8>(), 0..300), 0..20), any::<bool>()),
        1..9,
    );
    (prop::sample::select(shapes.to_vec()), any::<bool>(), members).prop_map(
        |((recfm, record_bytes, block_bytes), is_library, members)| {
            let kind = if is_library { Kind::Partitioned } else { Kind::Sequential };
            let mut set = DataSet {
                description: Description {
                    number: 1,
                    name: "A.B".into(),
                    kind,
                    shape: Shape { recfm, record_bytes, block_bytes },
                },
                ..DataSet::default()
            };
            for (index, (mut records, has_alias)) in
                members.into_iter().enumerate().take(if is_library { 9 } else { 1 })
            {
                for record in &mut records {
                    record.resize(
                        if recfm & VARIABLE == 0 {
                            record_bytes as usize
                        } else {
                            record.len().max(usize::from(recfm == UNDEFINED))
                        },
                        7,
                    );
                }
                let entry = |name: &str, is_alias| MemberEntry {
                    name: foreign::ebcdic(&format!("{name}{index:<7}")).try_into().unwrap(),
                    is_alias,
                    addresses: 0,
                    user_data: vec![9; 6 * index],
                };
                set.names.push(
                    [entry("M", false), entry("A", true)]
                        .into_iter()
                        .take(usize::from(is_library) << u8::from(has_alias))
                        .collect(),
                );
                set.records.push(records);
            }
            set
        },
    )
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, cases: 100, ..Config::default() })]

    #[test]
    fn what_is_written_is_read_back(set in data_set()) {
        for bytes in written(&set) {
            prop_assert_eq!(read(&bytes).unwrap(), std::slice::from_ref(&set));
        }
    }

    #[test]
    fn an_input_that_is_cut_off_is_refused(set in data_set(), cuts in prop::collection::vec(any::<prop::sample::Index>(), 30)) {
        for bytes in written(&set) {
            let padding = bytes.iter().rev().take_while(|&&byte| byte == 0x40).count();
            prop_assert!(cuts.iter().all(|cut| read(&bytes[..cut.index(bytes.len() - padding)]).is_err()));
        }
    }

    #[test]
    fn damage_gives_data_or_a_fault_that_says_what_is_wrong(set in data_set(), flips in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 200)) {
        for bytes in written(&set) {
            for (round, flips) in flips.chunks(2).enumerate() {
                let mut bytes = bytes.clone();
                // The headers and the directory are at the start.
                let reach = if round % 2 == 0 { bytes.len().min(900) } else { bytes.len() };
                flips.iter().for_each(|(at, byte)| bytes[at.index(reach)] = *byte);
                prop_assert!(read(&bytes).err().is_none_or(|error| error.downcast::<foreign::Fault>().is_ok()));
            }
        }
    }

    #[test]
    fn no_name_is_a_path_and_each_can_be_written_again(name in any::<[u8; 8]>()) {
        let text = foreign::text_of(&name, "");
        let mut again = foreign::ebcdic(&text);
        again.resize(8, 0x40);
        prop_assert!(again == name && !text.contains(['/', '.', '\0']));
    }
}
