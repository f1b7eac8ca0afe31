-- A Wireshark dissector for eRPC, classic and extended. docs/wire-protocol.md has the formats.
--
--   wireshark -X lua_script:tools/erpc.lua
--
-- It recognises datagrams by their shape, on any UDP port. "Decode As" forces it on a port.

local erpc = Proto("erpc", "eRPC")

local HEADER, PADDING, MANAGEMENT = 14, 8, 392
local BATCH, DEADLINE, CONTROL, BASE = 8, 9, 10, 11
local REQUEST, RFR, CREDIT_RETURN, RESPONSE, WORKING, ERROR = 0, 1, 2, 3, 6, 7
local FORWARDED = 131072

local KINDS = {
    [0] = "Request", "Request-for-response", "Credit return", "Response",
    "Cancel", "Release", "Working", "Error",
}
local FAULTS = {
    "Unknown type", "No request memory", "Busy", "Bad request", "Unanswered", "Panicked",
    "Response too large", "No response memory", "Abandoned",
}
local STATUSES = { [0] = "Handling", "No memory", "Reminder" }
local MESSAGES = {
    "Ping", "Ping reply", "Connect", "Connect reply", "Disconnect", "Disconnect reply",
    [16] = "Heartbeat", [17] = "Gone", [18] = "Probe", [19] = "Probe reply",
}
local REFUSALS = {
    [0] = "None", "Shutting down", "No receive room", "Out of memory", "No route",
    "No such endpoint", "Wrong transport",
    [16] = "Denied", [17] = "Session limit", [18] = "Pending connects", [19] = "MTU",
}
local FABRICS = { [0] = "Verbs", "Raw Ethernet", "UDP", [16] = "Shared memory" }
local EXTENSIONS = { "control", "heartbeats", "selective", "cumulative", "ecn", "packing" }
local TERMS = { ["\0eRPC-x?"] = "Offer", ["\0eRPC-x!"] = "Answer" }

local f = {
    kind = ProtoField.uint8("erpc.kind", "Kind", base.DEC, KINDS),
    type = ProtoField.uint8("erpc.type", "Request type"),
    size = ProtoField.uint24("erpc.size", "Message size"),
    session = ProtoField.uint16("erpc.session", "Receiver's session"),
    packet = ProtoField.uint16("erpc.packet", "Packet number"),
    request = ProtoField.uint64("erpc.request", "Request number"),
    magic = ProtoField.uint8("erpc.magic", "Magic"),
    time_left = ProtoField.uint64("erpc.time_left", "Time left (us)"),
    congested = ProtoField.bool("erpc.congested", "Congestion experienced"),
    late = ProtoField.bool("erpc.late", "Waited in the host"),
    run = ProtoField.uint16("erpc.run", "Packets covered"),
    cumulative = ProtoField.uint16("erpc.cumulative", "First packet missing"),
    fault = ProtoField.uint24("erpc.fault", "Fault", base.DEC, FAULTS),
    forwarded = ProtoField.bool("erpc.forwarded", "Given by a handler that ran"),
    status = ProtoField.uint24("erpc.status", "Status", base.DEC, STATUSES),
    data = ProtoField.bytes("erpc.data", "Data"),
    batch = ProtoField.uint24("erpc.batch", "Batch length"),
    message = ProtoField.uint32("erpc.mgmt.kind", "Management", base.DEC, MESSAGES),
    refusal = ProtoField.uint32("erpc.mgmt.error", "Error", base.DEC, REFUSALS),
    token = ProtoField.uint64("erpc.mgmt.token", "Token", base.HEX),
    fabric = ProtoField.uint32("erpc.mgmt.transport", "Transport", base.DEC, FABRICS),
    host = ProtoField.stringz("erpc.mgmt.host", "Host"),
    port = ProtoField.uint16("erpc.mgmt.port", "Management port"),
    endpoint = ProtoField.uint8("erpc.mgmt.endpoint", "Endpoint"),
    number = ProtoField.uint16("erpc.mgmt.session", "Session"),
    routing = ProtoField.bytes("erpc.mgmt.routing", "Routing info"),
    data_port = ProtoField.uint16("erpc.mgmt.data_port", "Data port"),
    process = ProtoField.uint64("erpc.mgmt.process", "Process", base.HEX),
    cookie = ProtoField.uint64("erpc.mgmt.cookie", "Cookie", base.HEX),
    version = ProtoField.uint16("erpc.terms.version", "Version"),
    slots = ProtoField.uint16("erpc.terms.slots", "Slots"),
    credits = ProtoField.uint32("erpc.terms.credits", "Credits"),
    mtu = ProtoField.uint32("erpc.terms.mtu", "Packet size"),
    max_message = ProtoField.uint32("erpc.terms.max_message", "Largest message"),
    first_request = ProtoField.uint64("erpc.terms.first_request", "First request number"),
}
for index, name in ipairs(EXTENSIONS) do
    f["has_" .. name] = ProtoField.bool("erpc.terms." .. name, name, 32, nil, math.floor(2 ^ (index - 1)))
end
erpc.fields = f

---@class Header
---@field magic integer
---@field kind integer
---@field size integer
---@field packet integer
---@field request UInt64
---@field has_data boolean

---@param buffer Tvb
---@param at integer
---@return Header? header nil if there is no valid one
local function header_at(buffer, at)
    if buffer:len() - at < HEADER then return nil end
    local low = buffer(at + 6, 2):le_uint()
    local magic, kind = buffer(at + 13, 1):bitfield(0, 4), low % 4
    local valid = magic == BASE or magic == CONTROL or (magic > 12 and kind >= CREDIT_RETURN)
        or ((magic == BATCH or magic == DEADLINE) and kind == REQUEST)
    if not valid then return nil end
    if magic == CONTROL then kind = kind + 4 end
    return {
        magic = magic,
        kind = kind,
        size = buffer(at + 1, 3):le_uint(),
        packet = math.floor(low / 4),
        request = buffer(at + 6, 8):le_uint64():lshift(4):rshift(20),
        has_data = kind == REQUEST or kind == RESPONSE,
    }
end

---@param buffer Tvb
---@param at integer
---@param len integer the data after the header
---@param h Header
---@param root TreeItem
---@return string summary
local function show_packet(buffer, at, len, h, root)
    local tree = root:add(buffer(at, HEADER + len), KINDS[h.kind])
    local size, sequence, last = buffer(at + 1, 3), buffer(at + 6, 2), buffer(at + 13, 1)
    local packet = h.magic == DEADLINE and 0 or h.packet
    tree:add(f.kind, sequence, h.kind)
    tree:add(f.type, buffer(at, 1))
    tree:add_le(f.session, buffer(at + 4, 2))
    tree:add(f.request, buffer(at + 8, 6), h.request)
    tree:add(f.packet, sequence, packet)
    tree:add(f.magic, last, h.magic)
    if h.magic == DEADLINE then
        local shift = math.max(math.floor(h.packet / 512) - 1, 0)
        tree:add(f.time_left, sequence, UInt64(h.packet - shift * 512):lshift(shift))
    elseif h.magic > 12 then
        tree:add(f.congested, last, h.magic % 2 == 1)
        tree:add(f.late, last, h.magic >= 14)
    end
    if h.has_data then
        tree:add_le(f.size, size)
        if len > 0 then tree:add(f.data, buffer(at + HEADER, len)) end
    elseif h.kind == ERROR then
        tree:add(f.fault, size, h.size % FORWARDED)
        if h.size >= FORWARDED then tree:add(f.forwarded, size, true) end
    elseif h.kind == WORKING then
        tree:add_le(f.status, size)
    elseif h.kind == RFR then
        tree:add(f.run, size, h.size + 1)
    elseif h.kind == CREDIT_RETURN then
        tree:add(f.run, size, math.floor(h.size / 16384) + 1)
        if h.size ~= 0 then tree:add(f.cumulative, size, h.size % 16384) end
    end
    return string.format("%s, request %s, packet %d", KINDS[h.kind], tostring(h.request), packet)
end

---@param buffer Tvb
---@param root TreeItem
---@return string? summary nil if the datagram is not of this shape
local function show_data(buffer, root)
    local h, rest = header_at(buffer, 0), buffer:len() - HEADER
    if not h then return nil end
    if h.magic ~= BATCH then
        local fits = h.has_data and rest <= h.size and (rest > 0 or h.size == 0)
            or not h.has_data and (rest == 0 or rest == PADDING)
        return fits and show_packet(buffer, 0, rest, h, root:add(erpc, buffer())) or nil
    end
    if h.size ~= rest then return nil end
    local tree, at, count = root:add(erpc, buffer()), HEADER, 0
    tree:add_le(f.batch, buffer(1, 3))
    while at < buffer:len() do
        h = header_at(buffer, at)
        local len = h and h.has_data and h.size or 0
        if not h or at + HEADER + len > buffer:len() then
            tree:add_expert_info(PI_MALFORMED, PI_ERROR, "A packet in the batch is cut short or unknown")
            break
        end
        show_packet(buffer, at, len, h, tree)
        at, count = at + HEADER + len, count + 1
    end
    return string.format("Batch of %d", count)
end

---@param buffer Tvb
---@param at integer
---@param name string
---@param root TreeItem
local function show_side(buffer, at, name, root)
    local tree = root:add(buffer(at, 188), name)
    tree:add_le(f.fabric, buffer(at, 4))
    tree:add(f.host, buffer(at + 4, 128), buffer(at + 4, 128):string():match("^[^%z]*"))
    tree:add_le(f.port, buffer(at + 132, 2))
    tree:add(f.endpoint, buffer(at + 134, 1))
    tree:add_le(f.number, buffer(at + 136, 2))
    tree:add(f.routing, buffer(at + 138, 48))
    if buffer(at, 4):le_uint() == 2 then tree:add_le(f.data_port, buffer(at + 150, 2)) end
end

---@param buffer Tvb
---@param at integer
---@param root TreeItem
local function show_terms(buffer, at, root)
    local name = TERMS[buffer(at, 8):raw()]
    if not name then return end
    local tree = root:add(buffer(at, 64), name)
    tree:add_le(f.version, buffer(at + 8, 2))
    tree:add_le(f.slots, buffer(at + 10, 2))
    tree:add_le(f.credits, buffer(at + 12, 4))
    for _, extension in ipairs(EXTENSIONS) do tree:add_le(f["has_" .. extension], buffer(at + 16, 4)) end
    tree:add_le(f.mtu, buffer(at + 20, 4))
    tree:add_le(f.max_message, buffer(at + 24, 4))
    tree:add_le(f.first_request, buffer(at + 32, 8))
    tree:add_le(f.process, buffer(at + 40, 8))
end

---@param buffer Tvb
---@param root TreeItem
---@return string? summary nil if the datagram is not of this shape
local function show_management(buffer, root)
    if buffer:len() < 24 then return nil end
    local kind, count = buffer(0, 4):le_uint(), buffer(4, 4):le_uint()
    local len = kind < 16 and MANAGEMENT or 24 + 9 * count
    -- An error number is small, which tells it from the start of a data packet of this length.
    if not MESSAGES[kind] or buffer:len() ~= len or count > 64 then return nil end
    local tree = root:add(erpc, buffer())
    tree:add_le(f.message, buffer(0, 4))
    if kind < 16 then
        tree:add_le(f.refusal, buffer(4, 4))
        tree:add_le(f.token, buffer(8, 8))
        show_side(buffer, 16, "Client", tree)
        show_side(buffer, 204, "Server", tree)
        show_terms(buffer, 272, tree)
    else
        tree:add_le(f.process, buffer(8, 8))
        tree:add_le(f.cookie, buffer(16, 8))
        for at = 24, len - 1, 9 do tree:add_le(f.token, buffer(at, 8)) end
    end
    return MESSAGES[kind]
end

---@param buffer Tvb
---@param info Pinfo
---@param root TreeItem
---@return boolean
local function dissect(buffer, info, root)
    local summary = show_management(buffer, root) or show_data(buffer, root)
    if not summary then return false end
    info.cols.protocol, info.cols.info = "eRPC", summary
    return true
end

function erpc.dissector(buffer, info, root)
    return dissect(buffer, info, root) and buffer:len() or 0
end

erpc:register_heuristic("udp", dissect)
DissectorTable.get("udp.port"):add_for_decode_as(erpc)
