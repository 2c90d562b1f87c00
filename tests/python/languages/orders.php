<?php
// Arrays, cycles, fibers, regular expressions that are compiled to machine code, and extensions,
// which PHP opens with RTLD_DEEPBIND.
final class Order {
    public ?Order $partner = null;
    public function __construct(public int $id, public string $text) {}
}

$fiber = new Fiber(function () {
    for ($id = 0; ; $id++) {
        Fiber::suspend(new Order($id, str_repeat("item-$id ", $id % 40 + 1)));
    }
});
$fiber->start();
$digest = hash_init('sha256');
$kept = [];
for ($round = 0; $round < 6000; $round++) {
    $order = $fiber->resume();
    $order->partner = $order;
    $kept[$round % 300] = $order;
    $short = preg_replace('/item-(\d*' . $round % 50 . ')\b/', '<$1>', $order->text);
    $wide = iconv('UTF-8', 'UTF-16LE', $short . 'é');
    $packed = gzcompress(serialize([$order->id, $wide, ctype_alpha($short)]));
    hash_update($digest, json_encode(strlen(unserialize(gzuncompress($packed))[1])) . $short);
    if ($round % 200 == 0) {
        hash_update($digest, count(token_get_all(file_get_contents(__FILE__))));
        hash_update($digest, openssl_encrypt($short, 'aes-128-cbc', 'key', 0, str_repeat('v', 16)));
        hash_update($digest, (new DateTime("2020-01-01 +$round hours"))->format('c'));
    }
}
echo hash_final($digest), "\n";
echo array_sum(array_map(fn ($order) => strlen($order->text), $kept)), "\n";
echo posix_getpwuid(0)['name'], ' ', shell_exec('echo child');
