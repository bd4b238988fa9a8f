//! Compressed files, archives, spreadsheets and Parquet.

use std::io::Cursor;
use std::sync::Arc;

use parquet::data_type::{ByteArray, ByteArrayType, DataType, Int64Type};
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;

use super::*;

pub(super) fn xz(bytes: &[u8]) -> Vec<u8> {
    let mut writer = lzma_rust2::XzWriter::new(Vec::new(), lzma_rust2::XzOptions::with_preset(0)).unwrap();
    writer.write_all(bytes).unwrap();
    writer.finish().unwrap()
}

pub(super) fn bzip2(bytes: &[u8]) -> Vec<u8> {
    let mut writer = ::bzip2::write::BzEncoder::new(Vec::new(), ::bzip2::Compression::fast());
    writer.write_all(bytes).unwrap();
    writer.finish().unwrap()
}

pub(super) fn zip(files: &[(&str, &[u8])]) -> Vec<u8> {
    let mut writer = ::zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, content) in files {
        writer.start_file(name, ::zip::write::SimpleFileOptions::default()).unwrap();
        writer.write_all(content).unwrap();
    }
    writer.finish().unwrap().into_inner()
}

pub(super) fn tar(files: &[(&str, &[u8])]) -> Vec<u8> {
    let mut writer = ::tar::Builder::new(Vec::new());
    for (name, content) in files {
        let mut header = ::tar::Header::new_gnu();
        header.set_size(content.len() as u64);
        writer.append_data(&mut header, name, *content).unwrap();
    }
    writer.into_inner().unwrap()
}

/// Each sheet is a name and its rows' XML. Shared string 0 is `id`; style 1 is `00000`, 2 a date, 3 `0.00`,
/// and 4 `"INV-"General`.
pub(super) fn xlsx(sheets: &[(&str, &str)]) -> Vec<u8> {
    xlsx_with(sheets, |name| name.into(), |xml| xml.into())
}

/// Like [`xlsx`], with each part's name and text rewritten.
pub(super) fn xlsx_with(
    sheets: &[(&str, &str)],
    rename: fn(&str) -> String,
    rewrite: fn(&str) -> String,
) -> Vec<u8> {
    const TYPES: &str = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let each = |spell: &dyn Fn(usize, &str) -> String| {
        sheets.iter().enumerate().map(|(at, (name, _))| spell(at, name)).collect::<String>()
    };
    let mut parts = vec![
        ("_rels/.rels".into(), format!(r#"<Relationships><Relationship Id="r" Type="{TYPES}/officeDocument" Target="xl/workbook.xml"/></Relationships>"#)),
        ("xl/workbook.xml".into(), format!("<workbook><sheets>{}</sheets></workbook>", each(&|at, name| format!(r#"<sheet name="{name}" sheetId="{at}" r:id="r{at}"/>"#)))),
        ("xl/_rels/workbook.xml.rels".into(), format!("<Relationships>{}</Relationships>", each(&|at, _| format!(r#"<Relationship Id="r{at}" Type="{TYPES}/worksheet" Target="worksheets/{at}.xml"/>"#)))),
        ("[Content_Types].xml".into(), r#"<Types><Override ContentType="application/vnd.openxmlformats-officedocument.spreadsheetml.worksheet+xml"/></Types>"#.into()),
        ("xl/sharedStrings.xml".into(), "<sst><si><t>id</t></si></sst>".into()),
        ("xl/styles.xml".into(), r#"<styleSheet><numFmts><numFmt numFmtId="164" formatCode="00000"/><numFmt numFmtId="165" formatCode="&quot;INV-&quot;General"/></numFmts><cellXfs><xf numFmtId="0"/><xf numFmtId="164"/><xf numFmtId="14"/><xf numFmtId="2"/><xf numFmtId="165"/></cellXfs></styleSheet>"#.into()),
    ];
    parts.extend(sheets.iter().enumerate().map(|(at, (_, rows))| {
        (format!("xl/worksheets/{at}.xml"), format!("<worksheet><sheetData>{rows}</sheetData></worksheet>"))
    }));
    let parts: Vec<_> =
        parts.iter().map(|(name, xml): &(String, String)| (rename(name), rewrite(xml))).collect();
    zip(&parts.iter().map(|(name, xml)| (name.as_str(), xml.as_bytes())).collect::<Vec<_>>())
}

/// Each of the schema's columns gets the same values.
pub(super) fn parquet<T: DataType>(fields: &str, values: &[Option<T::T>], codec: &str) -> Vec<u8> {
    let schema = parquet::schema::parser::parse_message_type(&format!("message m {{ {fields} }}")).unwrap();
    let properties = WriterProperties::builder().set_compression(codec.parse().unwrap()).build();
    let mut writer = SerializedFileWriter::new(Vec::new(), Arc::new(schema), Arc::new(properties)).unwrap();
    for values in values.chunks(2) {
        let levels: Vec<i16> = values.iter().map(|value| value.is_some().into()).collect();
        let present: Vec<_> = values.iter().flatten().cloned().collect();
        let mut group = writer.next_row_group().unwrap();
        while let Some(mut column) = group.next_column().unwrap() {
            column.typed::<T>().write_batch(&present, Some(&levels), None).unwrap();
            column.close().unwrap();
        }
        group.close().unwrap();
    }
    writer.into_inner().unwrap()
}

pub(super) fn parquet_of(keys: &[Option<&str>], codec: &str) -> Vec<u8> {
    let values: Vec<_> = keys.iter().map(|key| key.map(ByteArray::from)).collect();
    parquet::<ByteArrayType>("optional binary key (STRING);", &values, codec)
}

#[test]
fn every_container_is_known_by_its_bytes_and_must_be_whole() {
    let files: [(&str, &[u8]); 3] =
        [("__MACOSX/._a.txt", b"\0\0"), ("d/a.txt", b"a\nb\n"), ("d/.DS_Store", b"\0")];
    let table = parquet_of(&[Some("a"), None, Some("b")], "SNAPPY");
    let packed = [
        xz(b"a\nb\n"),
        bzip2(b"a\nb\n"),
        zip(&files),
        gzip(&tar(&files)),
        xz(&zip(&files)),
        zip(&[("a.txt.gz", &gzip(b"a\nb\n"))]),
        zip(&[("a", &table)]),
        table,
    ];
    for bytes in packed {
        gives_cleanly(&bytes, "", &["a", "b"]);
        for cut in (12..bytes.len()).step_by(7) {
            assert!(read_with(&bytes[..cut], &flags("")).is_err(), "{cut} of {}", bytes.escape_ascii());
        }
    }
    let whole = tar(&files);
    refuses(whole.repeat(2), "", &["more follows"]);
    for cut in [512, 1024, 1538, 2048, 3072] {
        refuses(&whole[..cut], "", &["truncated"]);
    }
    for concatenated in [[xz(b"a\n"), xz(b"b\n")], [bzip2(b"a\n"), bzip2(b"b\n")]] {
        gives_cleanly(concatenated.concat(), "", &["a", "b"]);
    }
    gives_cleanly("PAR1\nBZh9\n", "", &["PAR1", "BZh9"]);
}

#[test]
fn several_files_need_a_member() {
    let files: [(&str, &[u8]); 3] =
        [("README", b"\xff\0"), ("x/a.csv", b"id,n\n1,x\n"), ("y/b.csv", b"n,id\ny,2\n")];
    for pack in [zip, tar] {
        refuses(pack(&files), "", &["several files", "--member", "\"README\", \"x/a.csv\", \"y/b.csv\""]);
        refuses(pack(&files), "--member c", &["no file", "\"x/a.csv\""]);
        refuses(pack(&files), "--member b.csv --column z", &["\"y/b.csv\"", "no row holds"]);
        gives_cleanly(pack(&files), "--member b.csv --column id", &["2"]);
        assert_eq!(gives_cleanly(pack(&files), "--member *.csv --column id", &["1", "2"]).files, 2);
        is_mended_by(pack(&files[..2]), "--column id", "--member x/a.csv", &["1"]);
        refuses(pack(&[("inner", &pack(&files))]), "", &["inside an archive"]);
    }
}

#[test]
fn a_member_picks_no_more_than_it_names() {
    let files: [(&str, &[u8]); 4] =
        [("a.txt", b"top"), ("ads/a.txt", b"ads"), ("ads/old/b.txt", b"old"), ("_temporary/c.txt", b"draft")];
    for pack in [zip, tar] {
        gives(pack(&files), "--member ./a.txt", &["top"]);
        gives(pack(&files), "--member ads/*.txt", &["ads"]);
        gives(pack(&files), "--member ads/**", &["ads", "old"]);
        gives(pack(&files), "--member *.txt", &["top", "ads", "old"]);
        refuses(pack(&files), "--member a.txt", &["several files", "./list.txt"]);
    }
    refuses(tar(&[files[0], files[0]]), "--member *.txt", &["pack each file once"]);
}

#[test]
fn what_unpacks_is_limited() {
    let large = b"a\n".repeat(5 << 20);
    let sheet = xlsx(&[("S", &" ".repeat(9 << 20))]);
    for bytes in
        [xz(&large), zip(&[("a", &large)]), zip(&[("a", &large[..5 << 20]), ("b", &large[..5 << 20])]), sheet]
    {
        refuses(bytes, "--member *", &["--max-list-bytes"]);
    }
}

#[test]
fn a_bomb_is_refused_at_a_part_of_the_limit() {
    let mebibyte = vec![b'#'; 1 << 20];
    let unpack = |member: &[u8], max_bytes| {
        let meter = Meter::new(max_bytes, &Unlimited, None);
        let packed = member.repeat(80);
        let copied = std::io::copy(&mut Unpacked::new(&packed[..], &meter).unwrap(), &mut std::io::sink());
        copied.map_err(|error| error.to_string())
    };
    let zstd = zstd::encode_all(&mebibyte[..], 1).unwrap();
    for (member, too_low, enough) in [(xz(&mebibyte), 16 << 30, 32 << 30), (zstd, 1 << 30, 16 << 30)] {
        assert!(unpack(&member, too_low).unwrap_err().contains("bomb"));
        assert_eq!(unpack(&member, enough), Ok(80 << 20));
    }
    let lines = zstd::encode_all(&vec![b'\n'; 2 << 20][..], 1).unwrap();
    assert!(unpack(&lines, 16 << 30).unwrap_err().contains("bomb"), "short lines are more work");
}

#[test]
fn a_sheets_cells_are_what_its_user_sees() {
    let cells = [
        r#"t="s"><v>0"#,
        r#"s="1"><v>7"#,
        "><v>123456789012",
        "><v>0.30000000000000004",
        r#"s="2"><v>45000"#,
        r#"s="3"><v>1.005"#,
        r#"s="3"><v>-0.125"#,
        r#"t="b"><v>1"#,
        r#"t="str"><v> NA "#,
    ];
    let rows: String = cells
        .iter()
        .zip(2..)
        .map(|(cell, row)| format!(r#"<row r="{row}"><c r="B{row}" {cell}</v></c></row>"#))
        .collect();
    let keys = ["00007", "123456789012", "0.3", "2023-03-15", "1.01", "-0.13", "TRUE", "NA"];
    for options in ["--column id", "--header", "--column 2 --header"] {
        gives_cleanly(xlsx(&[("Empty", ""), ("Users", &rows)]), options, &keys);
    }
    let two = xlsx(&[("Users", &rows), ("Other", r#"<row><c><v>1234567890123456789</v></c></row>"#)]);
    refuses(&two, "", &["several sheets", "\"Users\", \"Other\""]);
    gives_cleanly(&two, "--sheet users --column id", &keys);
    warns(&two, "--sheet 2", "rounded");
    let unsaved =
        xlsx(&[("S", "<row><c><v>1</v></c><c><v>2</v></c></row><row><c/><c><f>A1</f><v/></c></row>")]);
    gives_cleanly(&unsaved, "--column 1", &["1"]);
    warns(&unsaved, "--column 2", "no saved value (1, the first on line 2)");
}

#[test]
fn parquet_columns_may_be_strings_integers_or_bytes() {
    for codec in ["UNCOMPRESSED", "SNAPPY", "GZIP(1)", "BROTLI(1)", "ZSTD(1)", "LZ4", "LZ4_RAW"] {
        assert_eq!(
            gives_cleanly(parquet_of(&[Some("é"), None, Some("b")], codec), "--column KEY", &["é", "b"])
                .blanks,
            1
        );
    }
    let numbers = parquet::<Int64Type>(
        "optional int64 a; optional int64 b (UINT_64); optional int64 c (TIMESTAMP_MILLIS);",
        &[Some(-1)],
        "SNAPPY",
    );
    gives_cleanly(&numbers, "--column a", &["-1"]);
    gives_cleanly(&numbers, "--column 2", &["18446744073709551615"]);
    refuses(&numbers, "--column c", &["no strings, integers or bytes"]);
    refuses(&numbers, "", &["several columns", "\"a\", \"b\", \"c\""]);
    let binary = |bytes: &[u8]| {
        parquet::<ByteArrayType>("optional binary a;", &[Some(bytes.to_vec().into())], "SNAPPY")
    };
    is_mended_by(binary(b"\xff\x00\x01"), "", "--key-type hex", &["ff0001"]);
    gives_cleanly(binary(b"ff0001"), "--key-type hex", &["ff0001"]);
    gives_cleanly(binary(&[192, 0, 2, 1]), "--key-type ip", &["192.0.2.1"]);
}
