//! The review of extensions' compiled functions, by library and C symbol: an SQL name or a declaration
//! can be anything. It was made from the source of contrib 15 and 18, and of PostGIS 3.3.

use super::Inputs;

pub enum Verdict {
    /// It reads its arguments and these, however it is declared.
    Reads(Inputs),
    /// Nothing in the library reads more than its arguments, but what is listed. A later release
    /// may add to it, so the declaration must agree.
    AsDeclared,
    Refused,
    Unreviewed,
}

struct Review {
    /// Without a directory, a version or a suffix.
    libraries: &'static str,
    /// Lists of symbols, where `*` stands for any start or end. The first that matches decides,
    /// and `None` refuses.
    symbols: &'static [(Option<Inputs>, &'static str)],
    others: Others,
}

#[derive(Clone, Copy)]
enum Others {
    AsDeclared,
    Refused,
    Unreviewed,
}

const NOTHING: Option<Inputs> = Some(Inputs::empty());
const REFUSED: Option<Inputs> = None;

#[rustfmt::skip]
const REVIEWS: &[Review] = &[
    Review { libraries: "_int btree_gin btree_gist citext cube earthdistance fuzzystrmatch ltree seg postgis_sfcgal",
             others: Others::AsDeclared, symbols: &[] },
    Review { libraries: "hstore", others: Others::AsDeclared, symbols: &[
        (Some(Inputs::PRINTS), "hstore_from_record"),
        (Some(Inputs::PARSES), "hstore_populate_record"),
    ] },
    Review { libraries: "isn", others: Others::AsDeclared, symbols: &[
        // Set or read the switch that lets a wrong check digit pass.
        (REFUSED, "accept_weak_input weak_input_status *_in"),
    ] },
    Review { libraries: "pg_trgm", others: Others::AsDeclared, symbols: &[
        (REFUSED, "set_limit"),
        // Compare with a threshold.
        (Some(Inputs::CONTRIB_SETTINGS), "show_limit similarity_op word_similarity_op word_similarity_commutator_op
            strict_word_similarity_op strict_word_similarity_commutator_op"),
    ] },
    // The rest draw random numbers.
    Review { libraries: "pgcrypto", others: Others::Refused, symbols: &[
        (Some(Inputs::CONTRIB_SETTINGS), "pg_crypt"),
        (NOTHING, "pg_digest pg_hmac pg_encrypt pg_encrypt_iv pg_decrypt pg_decrypt_iv pg_armor pg_dearmor
            pgp_armor_headers pgp_key_id_w pgp_sym_decrypt_* pgp_pub_decrypt_*"),
    ] },
    Review { libraries: "uuid-ossp", others: Others::Refused, symbols: &[
        (NOTHING, "uuid_generate_v3 uuid_generate_v5 uuid_nil uuid_ns_*"),
    ] },
    Review { libraries: "unaccent", others: Others::Refused, symbols: &[(Some(Inputs::CODE), "unaccent_dict")] },
    // The rest run a query, or a style sheet that can ask for the time.
    Review { libraries: "pgxml", others: Others::Refused, symbols: &[
        (NOTHING, "xml_encode_special_chars xpath_bool xpath_list xpath_nodeset xpath_number xpath_string"),
    ] },
    // They run queries, read files, pages or the state of the server, or are not for a query to call.
    Review { libraries: "adminpack amcheck autoinc bloom dblink dict_int dict_xsyn file_fdw insert_username lo moddatetime old_snapshot pageinspect
                 pg_buffercache pg_freespacemap pg_logicalinspect pg_prewarm pg_stat_statements pg_surgery pg_visibility
                 pg_walinspect pgrowlocks pgstattuple postgres_fdw refint sepgsql sslinfo tablefunc tcn tsm_system_rows
                 tsm_system_time postgis_topology address_standardizer",
             others: Others::Refused, symbols: &[] },
    Review { libraries: "postgis", others: Others::AsDeclared, symbols: &[
        (REFUSED, "pgis_tablefromflatgeobuf gserialized_estimated_extent _postgis_* ST_ClusterKMeans getTransactionID
            check_authorization postgis_srs_*"),
        // A geography's spheroid comes from its projection, and so does the default precision of TWKB.
        (Some(Inputs::PROJECTIONS), "transform geography_* LWGEOM_distance_sphere LWGEOM_asKML geom_from_gml
            ST_AsMARC21 TWKBFromLWGEOM TWKBFromLWGEOMArray"),
        (Some(Inputs::SRS_NAMES), "LWGEOM_in parse_WKT_lwgeom geom_from_geojson LWGEOM_asGML LWGEOM_asGeoJson
            geometry_to_json geometry_to_jsonb"),
        (Some(Inputs::SRS_NAMES.union(Inputs::PRINTS)), "ST_AsGeoJsonRow"),
        (Some(Inputs::PRINTS), "pgis_asmvt_transfn pgis_asgeobuf_transfn pgis_asflatgeobuf_transfn"),
        // Parts of aggregates that were left VOLATILE.
        (NOTHING, "pgis_geometry_accum_transfn pgis_geometry_collect_finalfn pgis_geometry_makeline_finalfn
            pgis_geometry_polygonize_finalfn pgis_geometry_clusterintersecting_finalfn pgis_geometry_clusterwithin_finalfn"),
    ] },
    // The rest can reach pixels, which may be in files outside the database, or call GDAL or a user's function.
    Review { libraries: "postgis_raster", others: Others::Refused, symbols: &[
        (NOTHING, "RASTER_in RASTER_out RASTER_fromWKB RASTER_fromHexWKB RASTER_makeEmpty RASTER_addBand RASTER_band
            RASTER_envelope RASTER_metadata RASTER_memsize RASTER_isEmpty RASTER_hasNoBand RASTER_sameAlignment
            RASTER_getBandNoDataValue RASTER_getBandPath RASTER_getBandPixelTypeName RASTER_getGeotransform
            RASTER_getHeight RASTER_getWidth RASTER_getNumBands RASTER_getPixelHeight RASTER_getPixelWidth RASTER_getSRID
            RASTER_getXScale RASTER_getYScale RASTER_getXSkew RASTER_getYSkew RASTER_getXUpperLeft RASTER_getYUpperLeft
            RASTER_rasterToWorldCoord RASTER_worldToRasterCoord RASTER_setGeotransform RASTER_setRotation RASTER_setSRID
            RASTER_setScale RASTER_setScaleXY RASTER_setSkew RASTER_setSkewXY RASTER_setUpperLeftXY"),
    ] },
    // Not reviewed, but these are declared IMMUTABLE and are not, even if they come to be PARALLEL SAFE.
    Review { libraries: "orafce", others: Others::Unreviewed, symbols: &[
        (REFUSED, "dbms_* plvdate_* plvsubst_* utl_* ora_nlssort ora_set_nls_sort orafce_to_char_* orafce_to_number
            orafce_concat2"),
    ] },
    Review { libraries: "unit", others: Others::Unreviewed, symbols: &[(REFUSED, "unit_in unit_out unit_at_* unit_reset")] },
    Review { libraries: "pg_similarity", others: Others::Refused, symbols: &[] },
];

pub fn verdict(library: &[u8], symbol: &[u8]) -> Verdict {
    let Some(review) = REVIEWS
        .iter()
        .find(|review| lists(review.libraries, library))
    else {
        return Verdict::Unreviewed;
    };
    let listed = review.symbols.iter().find(|(_, list)| lists(list, symbol));
    match (listed, review.others) {
        (Some(&(Some(inputs), _)), _) => Verdict::Reads(inputs),
        (Some((None, _)), _) | (None, Others::Refused) => Verdict::Refused,
        (None, Others::AsDeclared) => Verdict::AsDeclared,
        (None, Others::Unreviewed) => Verdict::Unreviewed,
    }
}

/// Whether one of the patterns in `list` matches `name`.
pub(super) fn lists(list: &str, name: &[u8]) -> bool {
    list.split_ascii_whitespace()
        .any(|pattern| match pattern.as_bytes() {
            [b'*', end @ ..] => name.ends_with(end),
            [start @ .., b'*'] => name.starts_with(start),
            whole => name == whole,
        })
}
