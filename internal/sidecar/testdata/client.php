<?php
// Runs PHP's commands on a sidecar, in the protocol that is named, and then those on standard input.
$c = new Memcached();
$c->setOptions([
    Memcached::OPT_BINARY_PROTOCOL => $argv[3] === 'binary', Memcached::OPT_TCP_NODELAY => true,
    Memcached::OPT_CONNECT_TIMEOUT => 120000, Memcached::OPT_POLL_TIMEOUT => 120000,
]);
$c->addServer($argv[1], (int) $argv[2]);
$p = "php-$argv[3]:";

function expect($wanted, $got) {
    global $c;
    if ($wanted !== $got) {
        throw new Exception('wanted ' . json_encode($wanted) . ', got ' . json_encode($got) . ': ' . $c->getResultMessage());
    }
}

function answered() {
    global $c;
    expect(true, in_array($c->getResultCode(), [Memcached::RES_SUCCESS, Memcached::RES_NOTFOUND]));
}

expect([true, ['x' => 1]], [$c->set("{$p}a", ['x' => 1]), $c->get("{$p}a")]);
$cas = $c->get("{$p}a", null, Memcached::GET_EXTENDED)['cas'];
expect([true, false], [$c->cas($cas, "{$p}a", 2), $c->cas($cas, "{$p}a", 3)]);
expect(Memcached::RES_DATA_EXISTS, $c->getResultCode());
$many = array_combine(array_map(fn ($i) => "$p$i", range(0, 199)), range(0, 199));
expect(true, $c->setMulti($many, 100));
expect($many, $c->getMulti([...array_keys($many), "{$p}none"]));
expect([true, false], [$c->add("{$p}b", 'm'), $c->add("{$p}b", 'n')]);
$c->setOption(Memcached::OPT_COMPRESSION, false);
expect([true, true, 'amz'], [$c->append("{$p}b", 'z'), $c->prepend("{$p}b", 'a'), $c->get("{$p}b")]);
expect(false, $c->replace("{$p}none", 'x'));
expect([10, 0, false], [$c->increment("{$p}7", 3), $c->decrement("{$p}7", 11), $c->increment("{$p}none")]);
expect([true, false], [$c->touch("{$p}b", 100), $c->touch("{$p}none", 100)]);
expect([true, false], [$c->delete("{$p}b"), $c->delete("{$p}b")]);
expect(true, current($c->getStats())['cmd_get'] > 200);
expect('1.6.18', current($c->getVersion()));
echo "ready\n";

while ($line = fgets(STDIN)) {
    $args = explode(' ', trim($line));
    $verb = array_shift($args);
    $values = [];
    if ($verb === 'set') {
        expect(true, $c->set($args[0], $args[1]));
    } elseif ($verb === 'delete') {
        $c->delete($args[0]);
    } elseif (count($args) === 1) {
        $values = [$c->get($args[0]) ?: '-'];
    } else {
        $found = $c->getMulti($args);
        $values = array_map(fn ($key) => $found[$key] ?? '-', $args);
    }
    answered();
    echo implode(' ', $values), "\n";
}
