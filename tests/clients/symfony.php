<?php
// Symfony's Lock and tag-aware cache. Usage: symfony.php URL FUNCTION
// Prints what the function saw as JSON, for test_frameworks.py to judge.

require 'Symfony/Component/Cache/autoload.php';
require 'Symfony/Component/Lock/autoload.php';

use Symfony\Component\Cache\Adapter\RedisAdapter;
use Symfony\Component\Cache\Adapter\RedisTagAwareAdapter;
use Symfony\Component\Lock\LockFactory;
use Symfony\Component\Lock\Store\RedisStore;

// The cache only logs a command that fails, and carries on.
class ErrorLog extends Psr\Log\AbstractLogger
{
    public function log($level, $message, array $context = []): void
    {
        if (isset($context['exception'])) {
            fwrite(STDERR, $context['exception']->getMessage()."\n");
        }
    }
}

function locks(Redis $redis): array
{
    $factory = new LockFactory(new RedisStore($redis));
    [$first, $second, $third] = array_map(fn () => $factory->createLock('invoice', 300), [1, 2, 3]);
    $seen = [];
    $seen['first acquires'] = $first->acquire();
    $seen['second acquires meanwhile'] = $second->acquire();
    $seen['second reads meanwhile'] = $second->acquireRead();
    $first->refresh(3000);
    $seen['a refresh extends it'] = $redis->ttl('invoice') > 300;
    $first->release();
    $seen['first holds it after a release'] = $first->isAcquired();
    $seen['two read together'] = $second->acquireRead() && $third->acquireRead();
    $seen['a reader is promoted beside another'] = $second->acquire();
    $third->release();
    $seen['a reader is promoted alone'] = $second->acquire();
    $second->refresh(0.5);
    $seen['a waiter gets it once it lapses'] = $first->acquire(true);
    $first->release();
    return $seen;
}

// Returns the pages that had to be computed in each round.
function tags(Redis $redis): array
{
    $cache = new RedisTagAwareAdapter($redis, 'shop');
    $cache->setLogger(new ErrorLog());
    $visitAll = function () use ($cache): array {
        $computed = [];
        foreach (range(0, 299) as $page) {
            $text = $cache->get("page$page", function ($item) use ($page, &$computed) {
                $computed[] = $page;
                $item->tag(["hundred".intdiv($page, 100), "ten".intdiv($page, 10)]);
                return "text of $page";
            }, 0);
            if ($text !== "text of $page") {
                throw new RuntimeException("page $page holds $text");
            }
        }
        return $computed;
    };
    $rounds = ['empty' => $visitAll(), 'full' => $visitAll()];
    $cache->invalidateTags(['ten3']);
    $rounds['small tag'] = $visitAll();
    $cache->invalidateTags(['hundred2']);
    $rounds['large tag'] = $visitAll();
    $cache->delete('page7');
    $rounds['delete'] = $visitAll();
    $cache->clear();
    $rounds['clear'] = $visitAll();
    return $rounds;
}

function save_one(Redis $redis): bool
{
    $cache = new RedisTagAwareAdapter($redis, 'shop');
    $cache->setLogger(new ErrorLog());
    return $cache->save($cache->getItem('page')->set('text')->tag('pages'));
}

echo json_encode($argv[2](RedisAdapter::createConnection($argv[1])));
