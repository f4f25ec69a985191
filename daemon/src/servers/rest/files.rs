//! The UNIX file routes, on volumes of files. A migrated file looks like itself, and reading it recalls it.

use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use arcd_parmlib::dataset::{Converter, Layout};
use arcd_parmlib::names::{AbsPath, Target};
use arcd_storage::container::FileKind;
use axum::Json;
use axum::body::Body;
use axum::extract::{Path, Query};
use axum::http::{HeaderMap, StatusCode, Uri};
use axum::response::IntoResponse;
use fuser::{FileAttr, FileType};
use serde::Deserialize;
use serde_json::{Value, json};

use super::data_sets::json;
use super::{Client, Refused, Reply, content, invalid, listing, text_of};
use crate::archive::directories::Directories;
use crate::foundation::failure::{Cause, Failure};
use crate::foundation::name::{self, Name};
use crate::foundation::rights::{self, Caller, READ};
use crate::functions::data_sets::draft;
use crate::functions::data_sets::transfer::Opened;
use crate::functions::outdataset;
use crate::primary::scope;
use crate::primary::source::{Options, Source};
use crate::queue::hsm::Hsm;
use crate::servers::mount::direct::Direct;

/// A path on a volume of files, as its caller sees it.
struct Place {
    view: Direct,
    name: Name,
    path: AbsPath,
}

impl From<std::io::Error> for Refused {
    fn from(error: std::io::Error) -> Self {
        let status = match error.kind() {
            std::io::ErrorKind::NotFound => StatusCode::NOT_FOUND,
            std::io::ErrorKind::PermissionDenied => StatusCode::FORBIDDEN,
            std::io::ErrorKind::AlreadyExists | std::io::ErrorKind::DirectoryNotEmpty => {
                StatusCode::CONFLICT
            }
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self(status, arcd_storage::describe(&error))
    }
}

impl Place {
    fn of(hsm: &Arc<Hsm>, caller: &Caller, text: &str) -> Result<Self, Refused> {
        let (volumes, path) = (
            hsm.volumes(),
            AbsPath::new(format!("/{}", text.trim_start_matches('/')).as_bytes(), None)
                .map_err(invalid)?,
        );
        let name = scope::name_of_path(&volumes, path.as_path()).map_err(|_| {
            Refused(StatusCode::NOT_FOUND, format!("{path} is on no volume of files"))
        })?;
        let volume = volumes.primary(&name.volser)?;
        if volume.holds_data_sets || volume.is_private(&name.path) {
            return Err(Refused(
                StatusCode::FORBIDDEN,
                format!("{path} is a data set, or belongs to arcd itself"),
            ));
        }
        let path =
            AbsPath::new(volume.path_of(&name).as_os_str().as_bytes(), None).map_err(invalid)?;
        Ok(Self { view: Direct::for_caller(hsm, name.volser.clone(), caller), name, path })
    }

    fn writable(hsm: &Arc<Hsm>, caller: &Caller, text: &str) -> Result<Self, Refused> {
        let place = Self::of(hsm, caller, text)?;
        hsm.volumes().primary(&place.name.volser)?.check_writable()?;
        tracing::info!(user = caller.login, "a change of {} by REST", place.path);
        Ok(place)
    }

    /// Opens it once it has been recalled.
    fn open(&self, hsm: &Arc<Hsm>, caller: &Caller) -> Result<Opened, Refused> {
        self.view.status(&self.name.path)?;
        outdataset::resolved(hsm, caller, &Target::Path(self.path.clone()))?;
        let found = Directories::new(hsm)
            .look_up(&self.name)?
            .found
            .filter(|found| found.status.is(FileKind::Regular));
        let source = Source::open(
            &found.ok_or_else(|| invalid("it is no regular file"))?,
            Options { members: false, leased: false },
        )?;
        if !self.view.caller().may(READ, &source.entries[0].permissions) {
            return Err(rights::denied("read it").into());
        }
        Ok(Opened::new(source, Layout::UNDEFINED))
    }

    fn write(
        &self,
        hsm: &Arc<Hsm>,
        replace: bool,
        fill: impl FnOnce(&mut draft::Output<'_>) -> Result<(), Failure>,
    ) -> Result<(), Refused> {
        self.view.status(self.name.parent_path())?;
        outdataset::resolved(hsm, self.view.caller(), &Target::Path(self.path.clone()))?;
        let dir = Directories::new(hsm).on(&self.name.volser)?.open(self.name.parent_path())?;
        Ok(draft::write_file(hsm, self.view.caller(), (&dir, self.name.leaf()), replace, fill)?)
    }

    /// Calls `each` for everything below it, and last for itself.
    fn each_below(
        &self,
        path: &[u8],
        recurses: bool,
        each: &dyn Fn(&[u8], &FileAttr) -> std::io::Result<()>,
    ) -> Result<(), Refused> {
        let status = self.view.status(path)?;
        if recurses && status.kind == FileType::Directory {
            self.view
                .list(path)?
                .iter()
                .try_for_each(|leaf| self.each_below(&name::join(path, leaf), true, each))?;
        }
        Ok(each(path, &status)?)
    }
}

const MODE_LETTERS: &str = "rwxrwxrwx";

fn item(hsm: &Hsm, name: &[u8], status: &FileAttr) -> Value {
    let kinds = [
        (FileType::Directory, 'd'),
        (FileType::Symlink, 'l'),
        (FileType::NamedPipe, 'p'),
        (FileType::CharDevice, 'c'),
        (FileType::BlockDevice, 'b'),
        (FileType::Socket, 's'),
    ];
    let kind =
        kinds.into_iter().find(|(own, _)| *own == status.kind).map_or('-', |(_, letter)| letter);
    let rights = MODE_LETTERS
        .chars()
        .zip((0..9).rev())
        .map(|(letter, bit)| if status.perm >> bit & 1 == 1 { letter } else { '-' });
    let modified = jiff::Timestamp::try_from(status.mtime)
        .unwrap_or_default()
        .to_zoned_datetime(hsm.site.zone.clone());
    let group = nix::unistd::Group::from_gid(status.gid.into())
        .ok()
        .flatten()
        .map_or_else(|| status.gid.to_string(), |group| group.name);
    json!({
        "name": String::from_utf8_lossy(name), "mode": std::iter::once(kind).chain(rights).collect::<String>(), "size": status.size, "uid": status.uid,
        "user": Caller::new(status.uid, status.gid, Vec::new()).login, "gid": status.gid, "group": group, "mtime": modified.strftime("%FT%T").to_string(),
    })
}

/// Other filters are refused, so that none is taken to have been applied.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Listing {
    path: String,
    name: Option<String>,
}

pub(super) async fn list(client: Client, uri: Uri, headers: HeaderMap) -> Reply {
    let (Query(Listing { path, name }), most) =
        (Query::try_from_uri(&uri).map_err(invalid)?, listing::most_items(&headers)?);
    let pattern =
        globset::Glob::new(name.as_deref().unwrap_or("*")).map_err(invalid)?.compile_matcher();
    client
        .run(move |hsm, caller| {
            let Place { view, name, .. } = Place::of(hsm, caller, &path)?;
            let own = view.status(&name.path)?;
            if own.kind != FileType::Directory {
                return Ok(listing::page(vec![item(hsm, path.as_bytes(), &own)], most, &[]));
            }
            let leaves = view
                .list(&name.path)?
                .into_iter()
                .filter(|leaf| pattern.is_match(crate::primary::os(leaf)));
            let entries = leaves.filter_map(|leaf| {
                Some(item(hsm, &leaf, &view.status(&name::join(&name.path, &leaf)).ok()?))
            });
            let dots = [(".", own), ("..", view.status(name.parent_path())?)]
                .into_iter()
                .filter(|(dots, _)| pattern.is_match(dots));
            Ok(listing::page(
                dots.map(|(dots, status)| item(hsm, dots.as_bytes(), &status))
                    .chain(entries)
                    .take(most + 1)
                    .collect(),
                most,
                &[],
            ))
        })
        .await
}

pub(super) async fn get(
    client: Client,
    Path(path): Path<String>,
    uri: Uri,
    headers: HeaderMap,
) -> Reply {
    if uri.query().is_some_and(|query| !query.is_empty()) {
        return Err(invalid("arcd does not search within a file"));
    }
    content::download(client, unconverted(headers), move |hsm, caller, _| {
        Place::of(hsm, caller, &path)?.open(hsm, caller)
    })
    .await
}

/// Clients name the encoding of a file that is not EBCDIC too.
fn unconverted(mut headers: HeaderMap) -> HeaderMap {
    let given = text_of(&headers, "x-ibm-data-type").unwrap_or_default().to_ascii_uppercase();
    if given.ends_with("UTF-8") {
        headers.remove("x-ibm-data-type");
    }
    headers
}

#[derive(Deserialize)]
struct Utility {
    request: String,
    action: Option<String>,
    from: Option<String>,
    mode: Option<String>,
    #[serde(default)]
    recursive: bool,
    overwrite: Option<bool>,
}

pub(super) async fn put(
    client: Client,
    Path(path): Path<String>,
    headers: HeaderMap,
    body: Body,
) -> Reply {
    if text_of(&headers, "content-type").is_some_and(|kind| kind.starts_with("application/json")) {
        let utility = json(body).await?;
        return client.run(move |hsm, caller| run_utility(hsm, caller, &path, &utility)).await;
    }
    client
        .run(move |hsm, caller| {
            let (place, headers) = (Place::writable(hsm, caller, &path)?, unconverted(headers));
            let digest = || Ok(place.open(hsm, caller)?.source.digest()?);
            if let Some(tag) = text_of(&headers, "if-match").filter(|tag| *tag != "*")
                && !hex::encode(digest()?.0).eq_ignore_ascii_case(tag.trim_matches('"'))
            {
                return Err(Refused(
                    StatusCode::PRECONDITION_FAILED,
                    "it has been changed since it was read".into(),
                ));
            }
            let (mut converter, mut next) = (
                Converter::new(
                    Layout::UNDEFINED,
                    content::form(&headers, Layout::UNDEFINED)?.writing(),
                ),
                content::chunks_of(body),
            );
            let status = if place.view.status(&place.name.path).is_ok() {
                StatusCode::NO_CONTENT
            } else {
                StatusCode::CREATED
            };
            place.write(hsm, true, |output| {
                loop {
                    let bytes = next()?;
                    output.write_all(
                        &converter
                            .convert(bytes.as_deref().unwrap_or_default(), bytes.is_none())
                            .map_err(|why| Cause::Unsupported.because(why))?,
                    )?;
                    if bytes.is_none() {
                        return Ok(());
                    }
                }
            })?;
            Ok((status, content::etag(&headers, digest)?, ()).into_response())
        })
        .await
}

fn run_utility(hsm: &Arc<Hsm>, caller: &Caller, path: &str, utility: &Utility) -> Reply {
    let Utility { request, action, from, mode, recursive, overwrite } = utility;
    // Linux has no tags, so every file is untagged, and a client's wish to tag one changes nothing.
    if request == "chtag" {
        let place = Place::of(hsm, caller, path)?;
        place.view.status(&place.name.path)?;
        return Ok(Json(json!({"stdout": Vec::from_iter((action.as_deref() == Some("list")).then(|| format!("- untagged    T=off {}", place.path)))})).into_response());
    }
    let to = Place::writable(hsm, caller, path)?;
    match (
        request.as_str(),
        from,
        mode.as_deref().and_then(|mode| u32::from_str_radix(mode, 8).ok()),
    ) {
        ("chmod", _, Some(mode @ ..=0o7777)) => {
            to.each_below(&to.name.path, *recursive, &|path, status| {
                if status.kind == FileType::Symlink { Ok(()) } else { to.view.set_mode(path, mode) }
            })?;
        }
        ("move", Some(from), _) => {
            let from = Some(Place::writable(hsm, caller, from)?)
                .filter(|from| from.name.volser == to.name.volser)
                .ok_or_else(|| invalid("they are on two volumes; copy it"))?;
            to.view.rename(&from.name.path, &to.name.path, *overwrite != Some(false))?;
        }
        ("copy", Some(from), _) => {
            let opened = Place::of(hsm, caller, from)?.open(hsm, caller)?;
            to.write(hsm, *overwrite != Some(false), |output| {
                opened.read(arcd_parmlib::dataset::Form::Bytes, None, |bytes| {
                    Ok(output.write_all(&bytes)?)
                })
            })?;
        }
        _ => {
            return Err(invalid("arcd takes chmod with an octal mode, move, and copy of one file"));
        }
    }
    Ok(StatusCode::OK.into_response())
}

#[derive(Deserialize)]
struct Creation {
    #[serde(rename = "type")]
    kind: String,
    mode: Option<String>,
}

pub(super) async fn create(client: Client, Path(path): Path<String>, body: Body) -> Reply {
    let Creation { kind, mode } = json(body).await?;
    let is_directory = ["directory", "dir"].contains(&kind.to_ascii_lowercase().as_str());
    let letters = mode.as_deref().unwrap_or(if is_directory { "rwxr-xr-x" } else { "rw-r--r--" });
    if letters.len() != 9
        || letters
            .chars()
            .zip(MODE_LETTERS.chars())
            .any(|(own, letter)| own != letter && own != '-')
        || !(is_directory || kind.eq_ignore_ascii_case("file"))
    {
        return Err(invalid("type is file or directory, and mode is like rwxr-xr-x"));
    }
    let mode = letters.chars().fold(0, |mode, letter| mode << 1 | u32::from(letter != '-'));
    client
        .run(move |hsm, caller| {
            let place = Place::writable(hsm, caller, &path)?;
            place.view.create(&place.name.path, is_directory, mode)?;
            Ok(StatusCode::CREATED.into_response())
        })
        .await
}

pub(super) async fn delete(client: Client, Path(path): Path<String>, headers: HeaderMap) -> Reply {
    let recurses = text_of(&headers, "x-ibm-option")
        .is_some_and(|option| option.eq_ignore_ascii_case("recursive"));
    client
        .run(move |hsm, caller| {
            let place = Some(Place::writable(hsm, caller, &path)?)
                .filter(|place| !place.name.path.is_empty())
                .ok_or_else(|| invalid("it is a whole volume"))?;
            place.each_below(&place.name.path, recurses, &|path, status| {
                place.view.remove(path, status.kind == FileType::Directory)
            })?;
            Ok(StatusCode::NO_CONTENT.into_response())
        })
        .await
}
