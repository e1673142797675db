//! A map on disk that is only read: for exports, inspection and copies.

use std::path::Path;
use std::sync::Arc;

use super::database::{Database, Trouble};
use super::salvage::salvage;
use super::save::Save;
use super::{CalibrationRecord, Contents, Folder, Store};
use crate::atlas::Atlas;
use crate::{Error, Result};

pub(crate) struct StoredMap {
    pub atlas: Arc<Atlas>,
    pub calibrations: Vec<CalibrationRecord>,
    /// The bytes that the file takes of its disk.
    pub disk_bytes: u64,
    store: Arc<Store>,
    /// What was found wrong on opening.
    faults: Vec<String>,
}

impl StoredMap {
    /// Checks the whole file. If it is damaged, the map is what can be found intact.
    pub fn open(path: &Path) -> Result<Self> {
        let (folder, fault) = Folder::to_read(path)?;
        let (place, file, again) = (folder.path.display().to_string(), folder.database()?, folder.database()?);
        let unreadable =
            |error: &dyn std::fmt::Display| Error::other(format_args!("{place}: cannot be read ({error})"));
        let disk_bytes = 512 * std::os::unix::fs::MetadataExt::blocks(&file.metadata().map_err(|it| unreadable(&it))?);
        let (database, trouble) =
            Database::to_read(file, true).map_or_else(|it| (Database::temporary(), Some(it)), |it| (it, None));
        let (store, mut faults) = (Store::new(folder, database), Vec::from_iter(fault));
        let contents = match trouble.map_or_else(|| store.contents(), Err) {
            Ok(contents) => contents,
            Err(Trouble::Damaged(what) | Trouble::Disk(what)) => {
                let (contents, losses) = salvage(again).map_err(|error| unreadable(&error))?;
                faults.push(format!("the map is damaged ({what}); {} submaps were found", contents.submaps.len()));
                faults.extend(losses);
                contents
            }
        };
        let Contents { pool, submaps, bygones, next_serial, calibrations } = contents;
        let faults = faults.into_iter().map(|fault| format!("{place}: {fault}")).collect();
        let atlas = Arc::new(Atlas::new(pool, (submaps, bygones), next_serial, 0, true));
        Ok(Self { atlas, calibrations, disk_bytes, store, faults })
    }

    /// All that has been found wrong so far.
    pub fn damage(&self) -> Vec<String> {
        self.faults.iter().chain(self.store.damage.lock().values()).cloned().collect()
    }

    /// What [`Self::open`] found wrong. Later damage is logged as it is met.
    pub fn faults(&self) -> &[String] {
        &self.faults
    }

    /// Reads and unpacks every page, so that [`Self::damage`] is complete. `progressed` gets the submaps done.
    pub fn verify(&self, progressed: impl Fn(usize, usize)) -> Result<()> {
        let submaps = self.atlas.submaps();
        for (done, submap) in (1..).zip(&submaps) {
            submap.shelves().iter().try_for_each(|shelf| shelf.verify())?;
            submap.put_away(u64::MAX);
            progressed(done, submaps.len());
        }
        Ok(())
    }

    /// Writes all that is intact into a new map, with no room wasted.
    pub fn copy_to(&self, path: &Path) -> Result<()> {
        if Folder::find(path).is_some() {
            return Err(Error::input(path.display(), "holds a map already", "give a new folder"));
        }
        let (store, _) = Store::resume(path)?;
        let save = Save { atlas: &self.atlas, calibrations: &self.calibrations, everything: true, progressed: &|| () };
        save.run(&store).map_err(|error| Error::other(format_args!("{}: cannot be written ({error})", path.display())))
    }
}
