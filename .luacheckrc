-- What Redis gives a script.
std = "lua51"
read_globals = { "ARGV", "KEYS", "redis", "struct" }
-- What clock.lua, which starts every script, gives it.
files["src/cluster/[!c]*.lua"].read_globals = { "now", "redis_time" }
files["src/cluster/guard.lua"].ignore = { "241/guard" }
files["src/cluster/judge.lua"].read_globals = { "guard" }
