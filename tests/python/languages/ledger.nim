# Threads that build and check trees, tables and strings, and objects with finalizers.
import std/[algorithm, locks, sequtils, strutils, tables]

type
  Node = ref object
    left, right: Node
    label: string
  Ticket = ref object
    number: int

var
  guard: Lock
  sums: array[4, int]
  finalized: int

proc grow(depth: int): Node =
  if depth > 0: Node(left: grow(depth - 1), right: grow(depth - 1), label: repeat('x', depth))
  else: nil

proc weigh(node: Node): int =
  if node == nil: 0 else: node.label.count('x') + weigh(node.left) + weigh(node.right)

proc work(worker: int) {.thread.} =
  let kept = grow(11)
  var accounts = initTable[string, seq[int]]()
  var sum = 0
  for round in 0 ..< 20:
    sum += weigh(grow(9))
    for entry in 0 ..< 400:
      accounts.mgetOrPut("account " & $((entry * 31 + worker) mod 97), @[]).add(entry + round)
  for name in toSeq(accounts.keys).sorted:
    sum += name.len + accounts[name].foldl(a + b)
  withLock guard:
    sums[worker] += sum + weigh(kept)

proc finalize(ticket: Ticket) =
  doAssert ticket.number > 0
  atomicInc finalized

proc issueTickets() =
  for number in 1 .. 1000:
    var ticket: Ticket
    new(ticket, finalize)
    ticket.number = number

initLock guard
for generation in 0 ..< 5:
  var threads: array[4, Thread[int]]
  for worker in 0 .. 3:
    createThread(threads[worker], work, worker)
  joinThreads threads
issueTickets()
for _ in 0 .. 2:
  GC_fullCollect()
  discard grow(8)
echo sums
doAssert finalized > 500
