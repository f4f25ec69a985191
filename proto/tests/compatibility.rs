//! The contract may grow, but what `released/` has must stay as it is, in name, number and type.

use std::collections::BTreeSet;

use protox::Compiler;

/// A line for each method, field and enum value.
fn promises(directory: &str) -> BTreeSet<String> {
    let pool =
        Compiler::new([directory]).unwrap().open_file("arcd.proto").unwrap().descriptor_pool();
    let methods =
        pool.services().flat_map(|service| service.methods().collect::<Vec<_>>()).map(|method| {
            let streams = (method.is_client_streaming(), method.is_server_streaming());
            format!(
                "{} {} {} {streams:?}",
                method.full_name(),
                method.input().full_name(),
                method.output().full_name()
            )
        });
    let fields =
        pool.all_messages().flat_map(|message| message.fields().collect::<Vec<_>>()).map(|field| {
            let oneof = field.containing_oneof().map(|oneof| oneof.name().to_owned());
            format!(
                "{} = {} {:?} {:?} {oneof:?}",
                field.full_name(),
                field.number(),
                field.kind(),
                field.cardinality()
            )
        });
    let values = pool
        .all_enums()
        .flat_map(|all| all.values().collect::<Vec<_>>())
        .map(|value| format!("{} = {}", value.full_name(), value.number()));
    methods.chain(fields).chain(values).collect()
}

#[test]
fn nothing_that_has_been_released_is_changed_or_gone() {
    let (released, now) = (promises("released"), promises("arcd/v1"));
    assert!(released.len() > 200);
    assert_eq!(released.difference(&now).collect::<Vec<_>>(), Vec::<&String>::new());
}
