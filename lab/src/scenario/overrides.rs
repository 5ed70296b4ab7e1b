//! Changing one key of a scenario by name.

use toml::{Table, Value};

use super::Scenario;
use crate::Error;

impl Scenario {
    /// Sets a dotted key, such as `near.loss`, as a file would. An empty value restores the
    /// default.
    pub fn set(&mut self, key: &str, value: &str) -> Result<(), Error> {
        *self = self
            .with_key(key.trim(), value.trim())
            .map_err(|cause| Error::Scenario(format!("cannot set {key}: {cause}")))?;
        Ok(())
    }

    fn with_key(&self, key: &str, value: &str) -> Result<Self, String> {
        let mut root = Table::try_from(self).map_err(|error| error.to_string())?;
        let (tables, leaf) = key.rsplit_once('.').unwrap_or(("", key));
        let mut table = &mut root;
        for name in tables.split_terminator('.') {
            table = table
                .entry(name)
                .or_insert(Table::new().into())
                .as_table_mut()
                .ok_or_else(|| format!("`{name}` has no keys under it"))?;
        }
        // A key that is absent is either misspelt or at its default, and only reading it can tell.
        let is_absent = value.is_empty() && table.remove(leaf).is_none();
        if !value.is_empty() || is_absent {
            table.insert(leaf.into(), Value::from(value));
        }
        let read: Result<Self, toml::de::Error> = root.try_into();
        match read.map_err(|error| error.message().to_owned()) {
            Err(cause) if is_absent && !cause.starts_with("unknown field") => Ok(self.clone()),
            read => read,
        }
    }
}
