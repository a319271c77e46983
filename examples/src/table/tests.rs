use super::*;

fn table(bytes: &[u8]) -> Result<Table> {
    Table::parse(Path::new("log.csv"), bytes, "time", &[])
}

fn read(bytes: &[u8]) -> Result<(Vec<f64>, Vec<Option<f64>>)> {
    let table = table(bytes)?;
    Ok((table.times("time")?, table.with_gaps("a0_t0", Unit::Metres)?))
}

fn assert_refused(bytes: &[u8], message: &str) {
    let error = read(bytes).unwrap_err().to_string();
    assert!(error.contains(message), "{error}, for {}", String::from_utf8_lossy(bytes));
}

#[test]
fn exported_files_read_as_the_clean_one() {
    let clean = "time,a0_t0\n0.5,3.25\n1,\n";
    let utf16 = |bytes: fn(u16) -> [u8; 2]| {
        "\u{feff}".encode_utf16().chain(clean.encode_utf16()).flat_map(bytes).collect()
    };
    let texts = [
        clean,
        "\u{feff}time,a0_t0\r\n0.5,3.25\r\n\r\n,\r\n1,\r\n",
        "Ranges over time, hall B\n\n Time , A0 T0 ,\n0.5, 3.25,\n1,NaN,\n",
        "sep=;\na0_t0;time\n3,25;0,5\n;1",
        "time\ta0_t0\r0.5\t3.25\r1\t\r",
        "\"time\",\"a0_t0\"\n\"0,5\",\"3,25\"\n\"1\",\"\"\n",
        "Time (UTC),12:30\nRate,2\ntime,a0_t0\n0.5,3.25\n1,\n",
        "Time (s),A0 T0 [m]\n0.5,3.25\n1,\n",
        "\"TIME\n(MS)\",a0_t0（cm）\n500,325\n1000,\n",
        "time (UTC),time (µs),a0_t0,note,note\nnoon,5e5,3.25,,\nnoon,1e6,,,\n",
        "time,a0_t0,notes\n0.5,3.25,\"wet, cold,\nand \"\"dark\"\", too\"\n1,,a 5\" pipe\n",
        "time,a0_t0,notes\n0.5,3.25,\n1,,\"nothing is below this quote\n",
    ];
    let encoded = [
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
        b"time,a0_t0,notes\n0.5,3.25,caf\xe9\n1,,\n".to_vec(),
    ];
    for bytes in texts.map(Vec::from).into_iter().chain(encoded) {
        assert_eq!(read(&bytes).unwrap(), (vec![0.5, 1.0], vec![Some(3.25), None]));
    }
}

#[test]
fn what_is_ambiguous_names_its_file_line_and_cause() {
    for (text, message) in [
        ("time,a0_t0\n\n\n0,5,3,25\n", "log.csv, line 4: there are 4 cells"),
        ("time,a0_t0\n0,1\n1\n", "line 3: there are 1 cells"),
        ("time,a0_t0\n0,1\nThe end\n", "line 3: `The end` is not a row"),
        ("time;a0_t0\n0,5;1\n1.200;1\n", "line 2: `0,5` has a comma and `1.200` on line 3"),
        ("time;a0_t0\n1,200;1\n", "line 2: the comma in `1,200` could mark"),
        ("time,a0_t0\n0,3 m\n", "line 2: `3 m` in column `a0_t0`"),
        ("time,a0_t0\n0,inf\n", "line 2: `inf`"),
        ("time,a0_t0 (km)\n0,1e308\n", "line 2: `1e308`"),
        ("time,a0_t0\n,3\n", "line 2: column `time` has no value"),
        ("time,a0_t0,Time\n0,1,2\n", "line 1: there are two columns `time`"),
        ("time (s),a0_t0,time (ms)\n0,1,2\n", "line 1: there are two columns `time`"),
        ("time (m),a0_t0\n0,1\n", "line 1: column `time` is in `m`; its unit must be `s` or"),
        ("time (ms) (raw),a0_t0\n0,1\n", "line 1: column `time` is in"),
        ("time,a0_t0\nms,mm\n0,1\n", "line 2: the first row holds no number; a unit goes"),
        ("time,a0_t0\n0,1\ntime,a0_t0\n1,1\n", "line 3: `time` in column `time`"),
        ("time,a0_t0\n", "line 1: there are no rows"),
        ("0,1\n", "no line is a header"),
        ("t\0i\0m\0e\0,\0x\0\n\0", "must be UTF-8"),
        ("\n", "log.csv is empty"),
    ] {
        assert_refused(text.as_bytes(), message);
    }
}

#[test]
fn units_convert_by_their_definitions() {
    use std::f64::consts::PI;
    for (written, value, unit, expected) in [
        ("min", 2.0, Unit::Seconds, 120.0),
        ("ns", 3e9, Unit::Seconds, 3.0),
        ("ft", 10.0, Unit::Metres, 3.048),
        ("km", 2.0, Unit::Metres, 2000.0),
        ("km/h", 36.0, Unit::MetresPerSecond, 10.0),
        ("g", 2.0, Unit::MetresPerSecondSquared, 19.6133),
        ("°", 180.0, Unit::Radians, PI),
        ("deg / s", 90.0, Unit::RadiansPerSecond, PI / 2.0),
    ] {
        let table = table(format!("time,x ({written})\n0,{value}").as_bytes()).unwrap();
        let found = table.numbers("x", unit).unwrap()[0];
        assert!((found / expected - 1.0).abs() < 1e-15, "{written}: {found}");
    }
}

#[test]
fn stray_quotes_never_lose_a_row() {
    let notes = ["", "\"", "\"open", "5\"", "\"a\" b", "\"shut\""];
    for (separator, at) in SEPARATORS.into_iter().flat_map(|it| [(it, 0), (it, 1), (it, 2)]) {
        let line = |first: &str, second: &str, note: &str| {
            let mut cells = vec![first, second];
            cells.insert(at, note);
            cells.join(&separator.to_string()) + "\n"
        };
        for choice in 0..notes.len().pow(3) {
            let note = |row: u32| notes[choice / notes.len().pow(row) % notes.len()];
            let rows = (0..3).map(|row| line(&row.to_string(), "", note(row)));
            let text = line("time", "a0_t0", "notes") + &String::from_iter(rows);
            match read(text.as_bytes()) {
                Ok((times, _)) => assert_eq!(times, [0.0, 1.0, 2.0], "{text}"),
                Err(error) => {
                    let opens = |&row: &u32| matches!(note(row), "\"" | "\"open");
                    let line = (0..3).find(opens).unwrap() + 2;
                    let error = error.to_string();
                    assert!(error.contains(&format!("line {line}: ")), "{error}, for {text}");
                    assert!(error.contains("quote"), "{error}, for {text}");
                }
            }
        }
    }
}

#[test]
fn a_stray_quote_in_or_above_the_header_is_named() {
    assert_refused(b"\"Hall B\ntime;a0_t0\n0;1\n", "line 1: a quote is not closed");
    assert_refused(b"\ntime,a0_t0,\"notes\n0,1,\n", "line 2: a quote is not closed");
}
