// Prints what the parser of Chrome's DevTools makes of a snapshot, or of the difference between two.
// Arguments: the directory that has node_modules, and the files.
import { createReadStream } from "node:fs";
import { pathToFileURL } from "node:url";

const [directory, ...files] = process.argv.slice(2);
const reader = pathToFileURL(`${directory}/node_modules/heap-snapshot-toolkit/index.js`);
const { parse, diff } = await import(reader);

const snapshots = [];
for (const file of files) snapshots.push(await parse(createReadStream(file, "utf-8")));
const snapshot = snapshots.at(-1);

// By name: the ids, the most that one retains, and the other nodes' edges to them.
const names = {};
for (const nodes = snapshot.allNodes(); nodes.hasNext(); nodes.next()) {
    const node = nodes.item();
    const entry = (names[node.name()] ??= { ids: [], retained: 0, retainers: {}, functions: {} });
    entry.ids.push(node.id());
    entry.retained = Math.max(entry.retained, node.retainedSize());
    for (const edges = node.retainers(); edges.hasNext(); edges.next()) {
        const edge = edges.item();
        entry.retainers[`${edge.node().name()} | ${edge.type()} | ${edge.name()}`] = true;
    }
    if (node.traceNodeId())
        for (const frame of snapshot.allocationStack(node.nodeIndex))
            entry.functions[frame.functionName] = true;
}

const changes = {};
if (snapshots.length === 2)
    for (const change of Object.values(await diff(...snapshots)))
        changes[change.name] = [change.addedCount, change.removedCount];
process.stdout.write(JSON.stringify({ names, changes }), () => process.exit(0));
