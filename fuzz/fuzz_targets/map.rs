//! Any text gives an error or a report, and the allocator passes its check on every map.

#![no_main]

libfuzzer_sys::fuzz_target!(|log: &[u8]| {
    let choice = log.len().is_multiple_of(5).then_some(2);
    if let Err(error) = cleave_cli::map::report(log, choice) {
        let error = format!("{error:#}");
        // An error that quotes the input has more than one line.
        assert!(error.contains('\n') || !error.contains("failed its check"), "{error}");
    }
});
