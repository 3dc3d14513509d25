//! What PostGIS reads, remembers and adds to a plan reaches no session that it should not.

use crate::extensions::with;
use crate::support::each;

const SPOTS: &str = "CREATE TABLE spot AS SELECT ST_Point(1, 45, 4326) AS g;
    INSERT INTO spatial_ref_sys (srid, proj4text) VALUES (990001, '+proj=merc +datum=WGS84 +x_0=0')";
const EASTING: &str = "SELECT round(ST_X(ST_Transform(g, 990001))) FROM spot";
const SHIFT: &str = "UPDATE spatial_ref_sys SET proj4text = '+proj=merc +datum=WGS84 +x_0=1000000' WHERE srid = 990001";

#[test]
fn postgis_results_follow_spatial_ref_sys_and_no_session_shares_what_it_remembers() {
    with("postgis", |server, s| {
        let distance =
            "SELECT round(ST_Distance(g::geography, ST_Point(2, 45, 4326)::geography)) FROM spot";
        let plain = "SELECT ST_AsText(ST_Collect(g)), ST_AsGeoJSON(ST_Extent(g)) FROM spot";
        s.run(SPOTS);
        // The first run reads the table.
        assert_eq!(s.run(EASTING).assert_cached(EASTING), "111319");
        s.run(distance).assert_cached(distance);
        s.assert_cached(plain);
        assert_eq!(server.session().assert_hit(EASTING), "111319");

        let mut rolled_back = server.session();
        rolled_back
            .run("BEGIN")
            .run(SHIFT)
            .run(EASTING)
            .run("ROLLBACK");
        assert_eq!(
            rolled_back.assert_bypass(EASTING, "spatial_ref_sys"),
            "1111319"
        );

        // It met the projection in a statement that the cache has no part in.
        let mut writer = server.session();
        writer
            .run(&format!("CREATE TEMP TABLE copied AS {EASTING}"))
            .run(SHIFT);
        for old in [&mut *s, &mut writer] {
            assert_eq!(old.assert_bypass(EASTING, "spatial_ref_sys"), "111319");
        }
        assert_eq!(
            server.session().run(EASTING).assert_cached(EASTING),
            "1111319"
        );
        assert_eq!(s.assert_bypass(EASTING, "spatial_ref_sys"), "111319");
        s.assert_hit(plain);

        s.run("CREATE ROLE ann; GRANT SELECT ON spot TO ann; REVOKE SELECT ON spatial_ref_sys FROM PUBLIC");
        server.session().run(EASTING).run(EASTING);
        server
            .session()
            .run("SET ROLE ann")
            .assert_error(EASTING, "42501");
    });
}

#[test]
fn a_session_that_read_spatial_ref_sys_before_ddl_replaced_it_shares_nothing() {
    with("postgis", |server, s| {
        s.run(SPOTS);
        let changes = [
            "ALTER TABLE spatial_ref_sys ALTER proj4text TYPE text USING proj4text || ''",
            "ALTER TABLE spatial_ref_sys RENAME proj4text TO old; ALTER TABLE spatial_ref_sys
             ADD proj4text text DEFAULT '+proj=merc +datum=WGS84'",
            "ALTER TABLE spatial_ref_sys RENAME TO old; CREATE TABLE spatial_ref_sys AS TABLE old;
             GRANT SELECT ON spatial_ref_sys TO public",
        ];
        each(&changes, |change| {
            let mut old = server.session();
            old.run(&format!("CREATE TEMP TABLE copied AS {EASTING}"));
            s.run("ANALYZE spatial_ref_sys");
            old.warm(EASTING);
            s.run(change);
            old.assert_bypass(EASTING, "spatial_ref_sys");
        });
    });
}

#[test]
fn what_postgis_adds_for_an_index_needs_its_privileges() {
    with("postgis", |server, s| {
        s.run(
            "CREATE TABLE g AS SELECT ST_Point(n, n) g FROM generate_series(1, 100) n; CREATE INDEX ON g USING gist (g);
             CREATE SCHEMA open; CREATE VIEW open.near AS SELECT count(*) FROM g WHERE ST_DWithin(g, ST_Point(3, 3), 0.5);
             CREATE ROLE ann; GRANT USAGE ON SCHEMA open TO ann; GRANT SELECT ON open.near TO ann",
        );
        let (sql, setup) = (
            "TABLE open.near",
            "SET enable_seqscan = off; SET search_path = open",
        );
        s.run(setup);
        let as_ann = || {
            let mut ann = server.session();
            ann.run(setup).run("SET ROLE ann");
            ann
        };
        let privileges = [
            "USAGE ON SCHEMA public",
            "EXECUTE ON FUNCTION public.ST_Expand(public.geometry, float8)",
        ];
        each(&privileges, |privilege| {
            s.assert_cached(sql);
            as_ann().assert_hit(sql);
            s.run(&format!("REVOKE {privilege} FROM public"))
                .run(sql)
                .run(sql);
            as_ann().assert_error(sql, "42501");
            s.run(&format!("GRANT {privilege} TO public"));
        });
    });
}

#[test]
fn a_role_that_may_not_look_up_spatial_ref_sys_gets_no_projected_result() {
    with("postgis", |server, s| {
        s.run(SPOTS).run(&format!(
            "CREATE SCHEMA open; CREATE VIEW open.easting AS {EASTING}; CREATE ROLE ann;
             GRANT USAGE ON SCHEMA open TO ann; GRANT SELECT ON open.easting TO ann;
             REVOKE USAGE ON SCHEMA public FROM PUBLIC; SET search_path = open"
        ));
        assert_eq!(
            s.run("TABLE easting").assert_cached("TABLE easting"),
            "111319"
        );
        let mut ann = server.session();
        ann.run("SET search_path = open; SET ROLE ann");
        ann.assert_error("TABLE easting", "42501");
    });
}

#[test]
fn a_session_that_read_a_view_in_the_place_of_spatial_ref_sys_shares_nothing() {
    with("postgis", |server, s| {
        s.run(SPOTS).run(
            "ALTER TABLE spatial_ref_sys RENAME TO srs; CREATE VIEW spatial_ref_sys AS TABLE srs",
        );
        let mut old = server.session();
        old.run(EASTING);
        s.run("DROP VIEW spatial_ref_sys; ALTER TABLE srs RENAME TO spatial_ref_sys")
            .run(SHIFT);
        assert_eq!(old.assert_bypass(EASTING, "spatial_ref_sys"), "111319");
        assert_eq!(
            server.session().run(EASTING).assert_cached(EASTING),
            "1111319"
        );
    });
}

#[test]
fn the_function_that_postgis_adds_for_an_index_is_checked_like_a_named_one() {
    with("postgis", |_, s| {
        let sql = "SELECT count(*) FROM spot WHERE ST_DWithin(g, ST_Point(1, 45, 4326), 0.5)";
        let set = |policy| {
            format!(
                "SELECT query_cache.set_function_policy('ST_Expand(geometry, float8)', '{policy}')"
            )
        };
        s.run(SPOTS).assert_cached(sql);
        s.run(&set("never")).assert_bypass(sql, "st_expand");
        s.run(&set("auto")).assert_cached(sql);
        s.run(
            "CREATE OR REPLACE FUNCTION ST_Expand(geometry, float8) RETURNS geometry STABLE
                 RETURN CASE WHEN current_user <> 'ann' THEN $1 END",
        );
        s.assert_bypass(sql, "st_expand");
    });
}
