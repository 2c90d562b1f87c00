-- pinfold from LuaJIT's FFI: a search tree that Lua holds through a handle.
--
--     luajit examples/ffi/pinfold_luajit.lua target/release/libpinfold.so
--
-- A pointer in a Lua variable lies in Lua's own heap, where the collector does not look. So
-- pointers are used only inside a scope, and whatever must outlive its scope is held by a handle.
local ffi = require("ffi")

ffi.cdef([[
const char *gc_last_error(void);
uint64_t gc_define_struct(const char *name, size_t size, const size_t *offsets, size_t count);
void *gc_new(uint64_t type);
void gc_write(void *object, void *slot, void *value);
void *gc_read(void *object, const void *slot);
int gc_scope_open(void);
int gc_scope_close(void);
uint64_t gc_handle_new(void *object);
void *gc_handle_get(uint64_t handle);
void gc_handle_free(uint64_t handle);
void gc_collect(void);

typedef struct node { struct node *child[2]; double key; } node;
typedef struct { uint64_t id; } handle;
]])

local gc = ffi.load(arg[1] or "libpinfold.so.1")

local function check(ok)
  if not ok then error(ffi.string(gc.gc_last_error()), 2) end
end

local node_type = gc.gc_define_struct("node", ffi.sizeof("node"), ffi.new("size_t[2]", 0, 8), 2)
check(node_type ~= 0)

local function in_scope(body, ...)
  check(gc.gc_scope_open() == 0)
  local ok, result = pcall(body, ...)
  gc.gc_scope_close()
  if not ok then error(result, 0) end
  return result
end

-- When Lua's collector drops a handle, pinfold's may drop the object.
local Handle = ffi.metatype("handle", { __gc = function(self) gc.gc_handle_free(self.id) end })

local function hold(object)
  local id = gc.gc_handle_new(object)
  check(id ~= 0)
  return Handle(id)
end

local function held(handle)
  return ffi.cast("node *", gc.gc_handle_get(handle.id))
end

local function new_node(key)
  local node = ffi.cast("node *", gc.gc_new(node_type))
  check(node ~= nil)
  node.key = key
  return node
end

local function child(node, side)
  return ffi.cast("node *", gc.gc_read(node, node.child + side))
end

local function insert(node, key)
  local side = key < node.key and 0 or 1
  local below = child(node, side)
  if below ~= nil then return insert(below, key) end
  gc.gc_write(node, node.child + side, new_node(key))
end

local function in_order(node, keys)
  if node == nil then return keys end
  in_order(child(node, 0), keys)
  keys[#keys + 1] = node.key
  return in_order(child(node, 1), keys)
end

local count = 5000
local tree = in_scope(function() return hold(new_node(0)) end)
for i = 1, count - 1 do
  in_scope(function() insert(held(tree), i * 3121 % count) end)
  if i % 1000 == 0 then gc.gc_collect() end
end

local keys = in_scope(function() return in_order(held(tree), {}) end)
for i, key in ipairs(keys) do
  assert(key == i - 1, "the tree is out of order")
end
print(#keys .. " keys in order")
