//! The ground station's page, built into the binary. It is plain JavaScript, so building needs no Node.

use include_dir::{Dir, include_dir};

static PAGE: Dir = include_dir!("$CARGO_MANIFEST_DIR/src/viewer/page");

/// The media type and the bytes of the file at a URL's path.
pub(crate) fn file(path: &str) -> Option<(&'static str, &'static [u8])> {
    let file = PAGE.get_file(if path == "/" { "index.html" } else { path.strip_prefix('/')? })?;
    let media_type = match file.path().extension()?.to_str()? {
        "html" => "text/html; charset=utf-8",
        "js" => "text/javascript; charset=utf-8",
        "css" => "text/css; charset=utf-8",
        "svg" => "image/svg+xml",
        _ => return None,
    };
    Some((media_type, file.contents()))
}
