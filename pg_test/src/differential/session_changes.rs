//! The statements that every workload has: transaction control, roles and settings.

use super::workload::Change;

/// What differs between workloads. A plain number is the weight of that statement.
pub(super) struct SessionChanges {
    pub begin: u32,
    pub begin_serializable: u32,
    pub finish_prepared: u32,
    /// Names the roles that the workload creates.
    pub set_role: Change,
    pub set_tenant: u32,
    pub set_time_zone: u32,
    /// Changes a setting that matters to this workload alone.
    pub set_other: Change,
}

impl SessionChanges {
    /// The order decides which statement a random number picks, and so what each seed does.
    #[rustfmt::skip]
    pub fn templates(&self) -> [Change; 11] {
        [
            (self.begin, "BEGIN ISOLATION LEVEL <<READ COMMITTED|REPEATABLE READ>>"),
            (self.begin_serializable, "BEGIN ISOLATION LEVEL SERIALIZABLE"),
            (50, "<<COMMIT|COMMIT|COMMIT|ROLLBACK>>"),
            (25, "<<SAVEPOINT s|SAVEPOINT s|SAVEPOINT s|ROLLBACK TO s|RELEASE s>>"),
            (15, "PREPARE TRANSACTION '<<x|y>>'"),
            (self.finish_prepared, "<<COMMIT|COMMIT|ROLLBACK>> PREPARED '<<x|y>>'"),
            self.set_role,
            (self.set_tenant, "SET <<|LOCAL>> app.tenant = <<0|1>>"),
            (self.set_time_zone, "SET <<|LOCAL>> timezone = '<<UTC|UTC|UTC|Asia/Tokyo>>'"),
            self.set_other,
            (4, "SET plan_cache_mode = <<auto|force_generic_plan|force_generic_plan|force_custom_plan>>"),
        ]
    }
}
