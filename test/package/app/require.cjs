const tour = require('./tour.cjs');

void tour({
  core: require('postwire'),
  bounces: require('postwire/bounces'),
  eml: require('postwire/eml'),
  newsletter: require('postwire/newsletter'),
  smtp: require('postwire/smtp'),
  verify: require('postwire/verify'),
});
