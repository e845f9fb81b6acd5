// Loads what write_snapshots.c wrote, as Chrome DevTools does, and checks what a user would see there.
import assert from 'node:assert/strict';
import { createReadStream, readFileSync } from 'node:fs';
import { test } from 'node:test';
import { diff, parse } from 'heap-snapshot-toolkit';

async function load(name) {
    const path = `${name}.heapsnapshot`;
    JSON.parse(new TextDecoder('utf-8', { fatal: true }).decode(readFileSync(path)));
    return parse(createReadStream(path, 'utf-8'));
}

// The reader's iterators reuse one item.
function list(iterator, copy) {
    const items = [];
    for (; iterator.hasNext(); iterator.next()) items.push(copy(iterator.item()));
    return items;
}

const [empty, before, after] = [await load('empty'), await load('before'), await load('after')];
const nodes = list(before.allNodes(), (node) => before.createNode(node.nodeIndex));
const named = (name) => nodes.filter((node) => node.name() === name);
const edges = (node) => list(node.edges(), (edge) => [edge.type(), edge.name(), edge.node().name()]);
const children = (node) => edges(node).map((edge) => edge[2]).sort();
const dominator = (node) => before.createNode(before.dominatorsTree[node.ordinal()] * before.nodeFieldCount).name();
const awkwardType = 'quote " slash \\ line \n bad \ufffd snow \u2603 ]}';

test('an empty heap has only the root', () => {
    assert.equal(empty.nodeCount, 1);
});

test('every live object is there once, and no garbage is', () => {
    assert.equal(named('entry').length, 100);
    assert.equal(named('garbage').length, 0);
    assert.equal(nodes.filter((node) => node.type() === 'object').length, 114);
    assert.equal(new Set(nodes.map((node) => node.id())).size, nodes.length);
    assert.ok(nodes.every((node) => node.distance() >= 0));
});

test('roots are grouped by holder, and awkward names stay text', () => {
    const holders = children(before.rootNode()).map((name) => [name, children(named(name)[0])]);
    assert.deepEqual(Object.fromEntries(holders), {
        main: ['cache', 'fiber', 'file', 'key', 'weak reference', 'weak reference'],
        'worker "1"\n\ufffd': ['job'],
        '(globals)': ['global'],
        '(handles, retains and finalizers)': ['handled', awkwardType],
        '(immortal objects)': ['symbol'],
    });
});

test('an edge has the number of its slot, and an integer is no edge', () => {
    const expected = Array.from({ length: 100 }, (_, i) => ['element', `${i + 1}`, 'entry']);
    assert.deepEqual(edges(named('cache')[0]), expected);
});

test('a weak reference has a weak edge, which retains nothing', () => {
    const weak = named('weak reference').flatMap(edges).filter((edge) => edge[0] === 'weak');
    assert.deepEqual(weak.sort(), [['weak', 'target', 'entry'], ['weak', 'target', 'key']]);
    assert.equal(named('cache')[0].retainedSize(), 16384 + 8 + 100 * 64);
});

test('the value of an ephemeron is charged to its key', () => {
    assert.equal(dominator(named('value')[0]), 'key');
    assert.equal(named('value')[0].retainersCount(), 2);
});

test('a parked fiber retains its roots', () => {
    assert.equal(dominator(named('local')[0]), 'fiber roots');
    assert.equal(dominator(named('fiber roots')[0]), 'fiber');
});

test('a size includes external bytes', () => {
    assert.equal(named('file')[0].selfSize(), 1000016);
});

test('a comparison shows only what came and went', async () => {
    const changes = Object.values(await diff(before, after)).map((c) => [c.name, c.addedCount, c.removedCount]);
    assert.deepEqual(changes.sort(), [['file', 0, 1], ['late', 1, 0]]);
});
