#!/bin/sh
# Prints the commands that give a MAP router its addresses and its source NAT. Pipe them to "sh" as root.
#
#   sh examples/map_calc_router.sh examples/map_rules.csv 2001:db8:12:3400::/56 wan0 map0
set -eu
[ $# -eq 4 ] || { echo "usage: $0 RULE-FILE DELEGATED-PREFIX UPLINK TUNNEL" >&2; exit 2; }
rules=$1 prefix=$2 uplink=$3 tunnel=$4

# Assigned first, so that a failure stops the script; "eval" alone would hide it.
variables=$(natkit map-calc --rules "$rules" "$prefix" --format env)
nat=$(natkit map-calc --rules "$rules" "$prefix" --format nft --interface "$tunnel")
eval "$variables"

cat <<END
# $MAP_PORT_COUNT ports of $MAP_IPV4, by the rule $MAP_RULE
ip -6 address replace $MAP_CE_ADDRESS/128 dev $uplink
ip -4 address replace $MAP_IPV4/$MAP_IPV4_LENGTH dev $tunnel
nft -f - <<'RULES'
$nat
RULES
END
