-- Renews a node's claim on its NODEID, and tells it about the others. See heartbeat.rs.
local node, token, lifetime, secret, presence = ARGV[1], ARGV[2], tonumber(ARGV[3]), ARGV[4], ARGV[5]
local FORGET_MS = 7 * 86400 * 1000
local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)

local claim = 'emgd:node:' .. node
local holder = redis.call('HGET', claim, 'token')
if holder and holder ~= token then
  return false
end
redis.call('HSET', claim, 'token', token, 'presence', presence)
redis.call('PEXPIRE', claim, lifetime)
redis.call('HSET', 'emgd:nodes', node, now)
redis.call('PEXPIRE', 'emgd:nodes', FORGET_MS)
-- It outlives the longest TIMESPAN, and with it every key that was hashed with it.
redis.call('SET', 'emgd:secret', secret, 'NX')
redis.call('PEXPIRE', 'emgd:secret', 32 * 86400 * 1000)

local others = {}
local seen = redis.call('HGETALL', 'emgd:nodes')
for i = 1, #seen, 2 do
  local other, silence = seen[i], math.max(0, now - seen[i + 1])
  if silence > FORGET_MS then
    redis.call('HDEL', 'emgd:nodes', other)
  elseif other ~= node then
    others[#others + 1] = { other, silence, redis.call('HGET', 'emgd:node:' .. other, 'presence') or '' }
  end
end
return { redis.call('GET', 'emgd:secret'), others }
