//! The database in which a round is played.

use crate::{Server, Session};

pub(super) const DATABASE: &str = "differential";

fn run_generated(admin: &mut Session, generator: &str) {
    for row in admin.rows(generator).rows {
        admin.run(row[0].as_deref().expect("a statement"));
    }
}

/// Makes it anew, and drops the prepared transactions and the roles of the last round.
pub(super) fn recreate(server: &Server) {
    let mut admin = server.session();
    admin.wait_for(&format!(
        "SELECT count(*) = 0 FROM pg_stat_activity WHERE datname = '{DATABASE}' AND backend_type = 'client backend'"
    ));
    if admin.value("SELECT count(*) FROM pg_prepared_xacts") != "0" {
        run_generated(
            &mut server.connect(DATABASE, "postgres"),
            "SELECT format('ROLLBACK PREPARED %L', gid) FROM pg_prepared_xacts",
        );
    }
    admin.run(&format!("DROP DATABASE IF EXISTS {DATABASE} WITH (FORCE)"));
    run_generated(
        &mut admin,
        "SELECT format('DROP ROLE %I', rolname) FROM pg_roles WHERE oid >= 16384",
    );
    admin.run(&format!("CREATE DATABASE {DATABASE} STRATEGY file_copy"));
}
