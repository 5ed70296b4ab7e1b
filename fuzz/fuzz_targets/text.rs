#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    sidekick_fuzz_harness::text::run(input);
});
